#define _POSIX_C_SOURCE 200809L
#include "harness.h"
#include <ctype.h>
#include <math.h>
#include <signal.h>
#include <stdarg.h>
#include <unistd.h>
#include <bilevel.h>
#include "dense.h"

static char context[256], message[2048];
static int misses;

void TestContext(const char format[], ...)
{
  va_list arguments;

  va_start(arguments, format);
  (void)vsnprintf(context, sizeof context, format, arguments);
  va_end(arguments);
}

static void Expire(int signal_number)
{
  static const char hung[] = " hung\n";

  (void)signal_number;
  _exit(write(STDERR_FILENO, context, strlen(context)) < 0 || write(STDERR_FILENO, hung, sizeof hung - 1) < 0 ? 2 : 1);
}

void TestDeadline(unsigned seconds)
{
  EXPECT_TRUE(signal(SIGALRM, Expire) != SIG_ERR);
  alarm(seconds);
}

int TestMisses(void)
{
  return misses;
}

int TestExpect(int holds, const char file[], int line, const char format[], ...)
{
  const char *slash = strrchr(file, '/');
  char text[4096];
  va_list arguments;

  if (holds) return 1;
  va_start(arguments, format);
  (void)vsnprintf(text, sizeof text, format, arguments);
  va_end(arguments);
  (void)fprintf(stderr, "  %s:%d [%s] missed: %s\n", slash ? slash + 1 : file, line, context, text);
  misses++;
  return 0;
}

int TestCompare(double value, double limit, const char file[], int line, const char text[])
{
  return TestExpect(value <= limit, file, line, "%s is %g, over %g", text, value, limit);
}

int TestNear(double value, double expected, double rtol, const char file[], int line, const char text[])
{
  return TestExpect(fabs(value - expected) <= rtol * fabs(expected), file, line, "%s is %.12g, not %.12g to within %g",
                    text, value, expected, rtol);
}

int TestMentions(const char text[], const char words[])
{
  while (text && *words) {
    const size_t length = strcspn(words, "|");

    for (const char *at = text; *at; at++) {
      size_t same = 0;

      while (same < length && tolower((unsigned char)at[same]) == tolower((unsigned char)words[same])) same++;
      if (same == length) return 1;
    }
    words += length + (words[length] == '|');
  }
  return 0;
}

static PetscErrorCode KeepMessage(MPI_Comm comm, int line, const char *function, const char *file, PetscErrorCode code,
                                  PetscErrorType type, const char *text, void *ctx)
{
  int size = 1;

  (void)function, (void)ctx;
  if (type != PETSC_ERROR_INITIAL) return code;
  (void)snprintf(message, sizeof message, "%s", text ? text : "");
  /* Before PETSc 3.20 the default handler would now end every rank but the first. */
  if (comm != MPI_COMM_NULL) MPI_Comm_size(comm, &size);
  TestExpect(size == 1, file, line, "an error was raised on a parallel communicator: %s", message);
  return code;
}

void TestCatch(void)
{
  message[0] = 0;
  EXPECT_TRUE(!PetscPushErrorHandler(KeepMessage, NULL));
}

PetscErrorCode TestRelease(PetscErrorCode code)
{
  EXPECT_TRUE(!PetscPopErrorHandler());
  return code;
}

void TestCaught(PetscErrorCode code, const char words[], const char file[], int line, const char text[])
{
  if (!TestExpect(TestRelease(code) != 0, file, line, "%s raised no error", text)) return;
  TestExpect(TestMentions(message, words), file, line, "%s said \"%s\", without \"%s\"", text, message, words);
}

const char *TestMessage(void)
{
  return message;
}

int TestSameOnAllRanks(MPI_Comm comm, double value)
{
  double first = value;
  int same;

  MPI_Bcast(&first, 1, MPI_DOUBLE, 0, comm);
  same = first == value || (isnan(first) && isnan(value));
  MPI_Allreduce(MPI_IN_PLACE, &same, 1, MPI_INT, MPI_MIN, comm);
  return same;
}

PetscErrorCode TestView(void *handle, const char *text[])
{
  static char printed[1 << 16];
  FILE *file = tmpfile();
  PetscViewer viewer;
  MPI_Comm comm;

  PetscFunctionBeginUser;
  PetscCheck(file, PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "No temporary file");
  PetscCall(PetscObjectGetComm((PetscObject)handle, &comm));
  PetscCall(PetscViewerASCIIOpenWithFILE(comm, file, &viewer));
  PetscCall(PetscObjectView((PetscObject)handle, viewer));
  PetscCall(PetscViewerFlush(viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  EXPECT_TRUE(!fseek(file, 0, SEEK_SET));
  printed[fread(printed, 1, sizeof printed - 1, file)] = 0;
  EXPECT_TRUE(!fclose(file));
  PetscCallMPI(MPI_Bcast(printed, sizeof printed, MPI_CHAR, 0, comm));
  *text = printed;
  PetscFunctionReturn(0);
}

static PetscErrorCode RunCase(const TestCase *test, int *failures)
{
  const int before = misses;
  const size_t mark = DenseMark();
  const double start = MPI_Wtime();
  PetscErrorCode code;
  int failed;

  PetscFunctionBeginUser;
  TestContext("%s", test->name);
  code = test->run(PETSC_COMM_WORLD);
  EXPECT(!code, "unexpected error %d", (int)code);
  DenseRelease(mark);
  failed = misses > before;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &failed, 1, MPI_INT, MPI_MAX, PETSC_COMM_WORLD));
  PetscCall(
      PetscPrintf(PETSC_COMM_WORLD, "%s %s (%.1f s)\n", failed ? "FAILED" : "ok", test->name, MPI_Wtime() - start));
  *failures += failed;
  PetscFunctionReturn(0);
}

int TestMain(int argc, char **argv, const TestCase cases[], int count)
{
  char filter[256] = "";
  int failures = 0, ran = 0;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-case", filter, sizeof filter, NULL));
  for (int i = 0; i < count; i++) {
    if (*filter && !TestMentions(cases[i].name, filter)) continue;
    PetscCall(RunCase(&cases[i], &failures));
    ran++;
  }
  PetscCall(PetscFinalize());
  return failures || !ran;
}
