/* Checkpoints through the API: resuming, refusing, and failing to write. */
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include "support/harness.h"
#include "support/toy.h"

static const char PATH[] = "run.checkpoint";

enum { STOP_AT = 2, MOST_BYTES = 1 << 17 };

typedef struct {
  size_t size;
  char bytes[MOST_BYTES];
} Content;

/* In the subspace, so small a problem would be solved before it could be stopped. */
static ToySpec Linear(void)
{
  ToySpec spec = ToyLinear();

  spec.options = "-bilevel_problem_method cg";
  return spec;
}

static int IsFirst(MPI_Comm comm)
{
  int rank;

  MPI_Comm_rank(comm, &rank);
  return rank == 0;
}

/* Replaces the file by a text, or removes it. */
static void Overwrite(MPI_Comm comm, const char text[], size_t size)
{
  MPI_Barrier(comm);
  if (IsFirst(comm)) (void)remove(PATH);
  if (IsFirst(comm) && text) {
    FILE *file = fopen(PATH, "wb");

    EXPECT_TRUE(file && fwrite(text, 1, size, file) == size);
    if (file) (void)fclose(file);
  }
  MPI_Barrier(comm);
}

static void Load(MPI_Comm comm, Content *content)
{
  MPI_Barrier(comm);
  FILE *file = fopen(PATH, "rb");
  content->size = file ? fread(content->bytes, 1, MOST_BYTES, file) : 0;
  EXPECT_TRUE(content->size > 0 && content->size < MOST_BYTES);
  if (file) (void)fclose(file);
  MPI_Barrier(comm);
}

static void ExpectUnchanged(MPI_Comm comm, const Content *before)
{
  static Content now;

  Load(comm, &now);
  EXPECT_TRUE(now.size == before->size && memcmp(now.bytes, before->bytes, now.size) == 0);
}

static PetscErrorCode Interrupt(BilevelOptimizer optimizer, PetscInt iteration, void *ctx PETSC_UNUSED)
{
  return iteration == STOP_AT ? BilevelOptimizerStop(optimizer) : 0;
}

/* Builds a toy that has been defined, with the checkpoint. */
static PetscErrorCode Build(Toy *toy)
{
  PetscFunctionBeginUser;
  PetscCall(ToyBuild(toy));
  PetscCall(BilevelOptimizerSetCheckpoint(toy->optimizer, PATH));
  PetscFunctionReturn(0);
}

/* Leaves the checkpoint of a run that stopped early, and gives the loss of an earlier iterate. */
static PetscErrorCode RunPartly(MPI_Comm comm, ToySpec spec, PetscReal *loss)
{
  BilevelReason reason;
  Toy toy;

  PetscFunctionBeginUser;
  Overwrite(comm, NULL, 0);
  ToyDefine(comm, spec, &toy);
  PetscCall(Build(&toy));
  PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, Interrupt, NULL));
  PetscCall(BilevelOptimizerSolve(toy.optimizer));
  PetscCall(BilevelOptimizerGetReason(toy.optimizer, &reason, NULL));
  EXPECT_TRUE(reason == BILEVEL_DIVERGED_STOPPED);
  PetscCall(BilevelOptimizerGetIterate(toy.optimizer, STOP_AT - 1, NULL, loss, NULL));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode Learn(Toy *toy, const PetscReal **weights, PetscReal *loss)
{
  BilevelReason reason;
  const char *detail;

  PetscFunctionBeginUser;
  PetscCall(BilevelOptimizerSolve(toy->optimizer));
  PetscCall(BilevelOptimizerGetReason(toy->optimizer, &reason, &detail));
  EXPECT(reason > 0, "%s", detail);
  PetscCall(BilevelOptimizerGetWeights(toy->optimizer, NULL, weights));
  PetscCall(BilevelOptimizerGetLoss(toy->optimizer, loss, NULL));
  PetscFunctionReturn(0);
}

/* The first rank starts alone, and all ranks resume. They do so twice: the second time the run has finished. */
static PetscErrorCode ExpectResumption(MPI_Comm comm, ToySpec spec, const char variant[])
{
  const PetscReal *weights[2];
  PetscReal stopped = 0, restored, loss[2];
  Toy whole, resumed;

  PetscFunctionBeginUser;
  TestContext("%s", variant);
  PetscCall(ToyCreate(comm, spec, &whole));
  PetscCall(Learn(&whole, &weights[0], &loss[0]));
  if (IsFirst(comm)) PetscCall(RunPartly(PETSC_COMM_SELF, spec, &stopped));
  PetscCallMPI(MPI_Bcast(&stopped, 1, MPIU_REAL, 0, comm));
  for (int again = 0; again < 2; again++) {
    ToyDefine(comm, spec, &resumed);
    PetscCall(Build(&resumed));
    /* A run that did not resume would start here, and have another history. */
    PetscCall(BilevelOptimizerSetStart(resumed.optimizer, ToyWeights));
    PetscCall(Learn(&resumed, &weights[1], &loss[1]));
    PetscCall(BilevelOptimizerGetIterate(resumed.optimizer, STOP_AT - 1, NULL, &restored, NULL));
    EXPECT_TRUE(restored == stopped);
    EXPECT_NEAR(loss[1], loss[0], 1e-5);
    for (int i = 0; i < spec.penalties; i++) EXPECT_NEAR(weights[1][i], weights[0][i], 5e-3);
    PetscCall(ToyDestroy(&resumed));
  }
  PetscCall(ToyDestroy(&whole));
  PetscFunctionReturn(0);
}

static PetscErrorCode run_resumes_on_other_ranks_to_the_same_weights(MPI_Comm comm)
{
  ToySpec general = ToyNonlinear(), quasi = Linear();

  PetscFunctionBeginUser;
  general.total_variation = general.own_misfit = general.own_loss = 1;
  quasi.per_sample = 1;
  quasi.options = "-bilevel_optimizer_type quasinewton";
  PetscCall(ExpectResumption(comm, Linear(), "linear"));
  PetscCall(ExpectResumption(comm, quasi, "quasi-Newton"));
  PetscCall(ExpectResumption(comm, general, "nonlinear"));
  PetscFunctionReturn(0);
}

/* Alters the dense side of a toy, mostly in one entry and by a few parts in a million, and says what is now other. */
static const char *Alter(Toy *toy, int how)
{
  const struct {
    double *entry;
    const char *words;
  } entries[] = {{&toy->samples[1].truth.at[5], "truths"},
                 {&ENTRY(toy->samples[1].data, 7, 1), "observations"},
                 {&ENTRY(toy->K[2], 1, 8), "penalties"},
                 {&ENTRY(toy->A, 3, 4), "model"},
                 {&ENTRY(toy->B, 9, 6), "model"},
                 {&toy->f.at[2], "model"},
                 {&ENTRY(toy->samples[0].C, 0, 0), "observation operator"},
                 {&ENTRY(toy->samples[0].loss_norm, 2, 2), "norms"},
                 {&ENTRY(toy->samples[0].misfit_norm, 2, 2), "norms"}};

  if (how < TEST_COUNT(entries)) {
    *entries[how].entry *= 1 + 1e-5;
    return entries[how].words;
  }
  switch (how - TEST_COUNT(entries)) {
  case 0:
    toy->samples[1].held_out = 1;
    return "role";
  case 1:
    toy->spec.samples = 1;
    return "number";
  case 2:
    toy->spec.penalties = 2;
    return "penalties";
  case 3:
    toy->spec.total_variation = 1;
    return "penalties";
  case 4:
    toy->spec.own_loss = 1;
    return "misfit or loss";
  case 5:
    toy->spec.upper = 7;
    return "bounds on the control";
  case 6:
    toy->spec.options = "-bilevel_penalties_min 1e-9";
    return "bounds on the weights";
  case 7:
    toy->spec.mixed += 0.001;
    return "model";
  default:
    return NULL;
  }
}

static PetscErrorCode checkpoint_of_another_problem_is_refused_and_kept(MPI_Comm comm)
{
  static Content content;
  PetscReal loss;

  PetscFunctionBeginUser;
  for (int nonlinear = 0; nonlinear < 2; nonlinear++) {
    const ToySpec spec = nonlinear ? ToyNonlinear() : Linear();
    const char *words = "";

    PetscCall(RunPartly(comm, spec, &loss));
    Load(comm, &content);
    for (int how = 0; words; how++) {
      Toy toy;

      TestContext("alteration %d, nonlinear %d", how, nonlinear);
      ToyDefine(comm, spec, &toy);
      words = Alter(&toy, how);
      PetscCall(Build(&toy));
      if (words) EXPECT_ERROR(BilevelOptimizerSolve(toy.optimizer), words);
      PetscCall(ToyDestroy(&toy));
      ExpectUnchanged(comm, &content);
    }
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode data_that_differ_by_a_solver_tolerance_are_accepted(MPI_Comm comm)
{
  const PetscReal *weights;
  uint64_t seed = 5;
  PetscReal loss;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(RunPartly(comm, Linear(), &loss));
  ToyDefine(comm, Linear(), &toy);
  const Dense data = toy.samples[0].data;
  toy.samples[0].data = DenseAdd(data, 1e-10, DenseRandom(data.rows, data.columns, &seed));
  PetscCall(Build(&toy));
  PetscCall(Learn(&toy, &weights, &loss));
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

static PetscErrorCode ExpectRefusal(Toy *toy, const char words[])
{
  static Content content;

  PetscFunctionBeginUser;
  Load(toy->comm, &content);
  EXPECT_ERROR(BilevelOptimizerSolve(toy->optimizer), words);
  ExpectUnchanged(toy->comm, &content);
  PetscFunctionReturn(0);
}

static PetscErrorCode foreign_or_damaged_file_is_refused_and_kept(MPI_Comm comm)
{
  const char *const datasets[] = {"alpha", "checkpoint_format"}, *const words[] = {"not a checkpoint", "format 2"};
  const PetscInt64 two = 2;
  static Content whole;
  PetscInt iterates;
  PetscReal loss;
  Toy toy;

  PetscFunctionBeginUser;
  PetscCall(RunPartly(comm, Linear(), &loss));
  Load(comm, &whole);
  ToyDefine(comm, Linear(), &toy);
  PetscCall(Build(&toy));
  Overwrite(comm, whole.bytes, whole.size / 2);
  PetscCall(ExpectRefusal(&toy, PATH));
  Overwrite(comm, "notes", 5);
  PetscCall(ExpectRefusal(&toy, PATH));
  for (int i = 0; i < 2; i++) {
    BilevelFile file;

    PetscCall(BilevelFileCreate(comm, PATH, &file));
    PetscCall(BilevelFileWriteIntegers(file, datasets[i], 0, NULL, &two));
    PetscCall(BilevelFileCommit(file));
    PetscCall(BilevelFileDestroy(&file));
    PetscCall(ExpectRefusal(&toy, words[i]));
  }
  PetscCall(BilevelOptimizerSetCheckpoint(toy.optimizer, "missing/run.checkpoint"));
  EXPECT_ERROR(BilevelOptimizerSolve(toy.optimizer), "missing");
  PetscCall(BilevelOptimizerGetIterateCount(toy.optimizer, &iterates));
  EXPECT_TRUE(iterates == 0);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

/* Keeps the checkpoint's content, and from then on lets no file of this process grow beyond half of it. */
static PetscErrorCode FillDisk(BilevelOptimizer optimizer, PetscInt iteration, void *ctx)
{
  Content *content = ctx;
  struct rlimit limit;

  if (iteration != STOP_AT) return 0;
  Load(PetscObjectComm((PetscObject)optimizer), content);
  EXPECT_TRUE(getrlimit(RLIMIT_FSIZE, &limit) == 0);
  limit.rlim_cur = content->size / 2;
  EXPECT_TRUE(setrlimit(RLIMIT_FSIZE, &limit) == 0);
  return 0;
}

static PetscErrorCode failed_write_leaves_the_earlier_checkpoint_whole(MPI_Comm comm)
{
  static Content content;
  struct rlimit limit;
  Toy toy;

  PetscFunctionBeginUser;
  EXPECT_TRUE(getrlimit(RLIMIT_FSIZE, &limit) == 0 && signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
  Overwrite(comm, NULL, 0);
  ToyDefine(comm, ToyNonlinear(), &toy);
  PetscCall(Build(&toy));
  PetscCall(BilevelOptimizerAddMonitor(toy.optimizer, FillDisk, &content));
  EXPECT_ERROR(BilevelOptimizerSolve(toy.optimizer), PATH);
  EXPECT_TRUE(setrlimit(RLIMIT_FSIZE, &limit) == 0);
  ExpectUnchanged(comm, &content);
  PetscCall(ToyDestroy(&toy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const TestCase cases[] = {TEST_CASE(run_resumes_on_other_ranks_to_the_same_weights),
                            TEST_CASE(checkpoint_of_another_problem_is_refused_and_kept),
                            TEST_CASE(data_that_differ_by_a_solver_tolerance_are_accepted),
                            TEST_CASE(foreign_or_damaged_file_is_refused_and_kept),
                            TEST_CASE(failed_write_leaves_the_earlier_checkpoint_whole)};

  return TestMain(argc, argv, cases, TEST_COUNT(cases));
}
