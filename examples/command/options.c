/* The command's own options. They are parsed strictly: PETSc's parsers let decimal commas and long lists through. */
#include "command.h"
#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

const char *const RuleNames[RULES] = {BILEVEL_RULE_DISCREPANCY, BILEVEL_RULE_LCURVE, BILEVEL_RULE_GCV,
                                      BILEVEL_RULE_QUASIOPTIMALITY};

/* Options that only some verbs use. Elsewhere one is refused if ignoring it would mislead. */
static const struct {
  const char *name;
  unsigned verbs;
  PetscBool refused;
  const char *which;
} limited[] = {{"-validate", LEARN | INVERT | SCAN | COMPARE, PETSC_TRUE, "learn, invert, scan and compare"},
               {"-checkpoint", LEARN | SCAN | COMPARE, PETSC_TRUE, "learn, scan and compare"},
               {"-rule", INVERT, PETSC_TRUE, "invert"},
               {"-scan", SCAN, PETSC_TRUE, "scan"},
               {"-scan_points", SCAN, PETSC_TRUE, "scan"},
               {"-hypotheses", LEARN | INVERT | COMPARE, PETSC_TRUE, "learn, invert and compare"},
               {"-starts", LEARN | INVERT | COMPARE, PETSC_TRUE, "learn, invert and compare"},
               {"-noise_std", INVERT | COMPARE, PETSC_FALSE, "invert and compare"},
               {"-alpha", LEARN | INVERT | SCAN | COMPARE, PETSC_FALSE, "learn, invert, scan and compare"},
               {"-alpha_min", LEARN | SCAN | COMPARE, PETSC_FALSE, "learn, scan and compare"},
               {"-alpha_max", LEARN | SCAN | COMPARE, PETSC_FALSE, "learn, scan and compare"}};

static int IsOption(const char word[])
{
  char *end;

  if (word[0] != '-' || !(isalpha((unsigned char)word[1]) || word[1] == '-')) return 0;
  (void)strtod(word, &end); /* -inf and -nan are values */
  return end == word || isalnum((unsigned char)*end) || *end == '_';
}

/* PETSc would skip a stray word in silence, and would miss an options file on one rank only. */
PetscErrorCode CheckArguments(int argc, char **argv)
{
  for (int i = 2; i < argc && argv[1][0] != '-'; i++) {
    if (IsOption(argv[i])) continue;
    if (!IsOption(argv[i - 1]))
      return Refuse("\"%s\" follows \"%s\" but is no option; files need -data or -output, and lists take commas and no "
                    "spaces",
                    argv[i], argv[i - 1]);
    if (!strcasecmp(argv[i - 1], "-options_file") && access(argv[i], R_OK))
      return Refuse("-options_file %s: cannot be read: %s", argv[i], strerror(errno));
  }
  return 0;
}

static PetscErrorCode Lend(const char name[], const char *text[])
{
  PetscBool given;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsFindPair(NULL, NULL, name, text, &given));
  Require(!given || (*text && **text), "%s needs a value", name);
  if (!given) *text = NULL;
  PetscFunctionReturn(0);
}

PetscErrorCode GetText(Run *run, const char name[], const char *text[])
{
  const char *value = NULL;

  PetscFunctionBeginUser;
  PetscCall(Lend(name, &value));
  if (value) PetscCall(KeepText(run, value, text));
  PetscFunctionReturn(0);
}

/* Counts past `capacity`. An item such as the 001 of 0,001 betrays a decimal comma. */
PetscInt ParseReals(const char text[], PetscInt capacity, PetscReal values[])
{
  for (PetscInt count = 0;; count++) {
    char *end;
    const PetscReal value = strtod(text, &end);

    if (end == text || (*end && *end != ',') || !isfinite(value)) return -1;
    if (strspn(text, " 0123456789+-.eE") < (size_t)(end - text)) return -1;
    if (count && text[0] == '0' && isdigit((unsigned char)text[1])) return -1;
    if (count < capacity) values[count] = value;
    if (!*end) return count + 1;
    text = end + 1;
  }
}

static PetscErrorCode GetReal(const char name[], PetscBool may_be_zero, PetscReal *value)
{
  const char *text = NULL;

  PetscFunctionBeginUser;
  PetscCall(Lend(name, &text));
  if (!text) PetscFunctionReturn(0);
  Require(ParseReals(text, 1, value) == 1, "%s %s: give one finite number%s", name, text,
          strchr(text, ',') ? ", with a decimal point and no comma" : "");
  Require(*value > 0 || (may_be_zero && *value == 0), "%s %s: the value must %s", name, text,
          may_be_zero ? "not be negative" : "be positive");
  PetscFunctionReturn(0);
}

/* Takes `count` whole numbers, or one for all. */
PetscErrorCode GetIntegers(const char name[], PetscInt count, PetscInt64 least, PetscInt64 most, PetscInt64 values[])
{
  const char *text = NULL;
  PetscInt found = 0;

  PetscFunctionBeginUser;
  PetscCall(Lend(name, &text));
  for (const char *item = text; item; found++) {
    char *end;
    long long value;

    errno = 0;
    value = strtoll(item, &end, 10);
    Require(found < count && end != item && (!*end || *end == ',') && !errno && value >= least && value <= most,
            "%s %s: give %s from %lld to %lld", name, text,
            count == 1 ? "one whole number" : "one or two whole numbers", (long long)least, (long long)most);
    for (PetscInt i = found; i < count; i++) values[i] = value;
    item = *end ? end + 1 : NULL;
  }
  PetscFunctionReturn(0);
}

/* Takes a number for each penalty. Bounds may have one for all, and must be positive. */
PetscErrorCode GetWeights(const Run *run, const char name[], PetscBool one_for_all, PetscReal values[], PetscBool *set)
{
  const char *text = NULL;
  PetscInt count;

  PetscFunctionBeginUser;
  PetscCall(Lend(name, &text));
  if (!text) PetscFunctionReturn(0);
  count = ParseReals(text, run->r, values);
  Require(count > 0, "%s %s: give finite numbers with decimal points, separated by commas", name, text);
  Require(count == run->r || (one_for_all && count == 1),
          "%s %s has %" PetscInt_FMT " value%s; give %sone for each of the %" PetscInt_FMT " penalties", name, text,
          count, count == 1 ? "" : "s", one_for_all ? "one, or " : "", run->r);
  for (PetscInt i = 0; i < run->r; i++) {
    if (count == 1) values[i] = values[0];
    Require(values[i] > 0 || (!one_for_all && values[i] == 0), "%s %s: the value for %s must %s", name, text,
            run->names[i], one_for_all ? "be positive" : "not be negative");
  }
  if (set) *set = PETSC_TRUE;
  PetscFunctionReturn(0);
}

static PetscErrorCode CheckApplicable(Run *run)
{
  PetscFunctionBeginUser;
  for (int i = 0; i < COUNT(limited); i++) {
    PetscBool given;

    PetscCall(PetscOptionsHasName(NULL, NULL, limited[i].name, &given));
    if (!given || (limited[i].verbs & run->verb->flag)) continue;
    Require(!limited[i].refused, "%s is for %s, not for %s", limited[i].name, limited[i].which, run->verb->name);
    PetscCall(Warn(run, "%s has no effect on %s", limited[i].name, run->verb->name));
  }
  PetscFunctionReturn(0);
}

/* PETSc's messages about these would not name the option. */
static PetscErrorCode CheckLibraryNumbers(void)
{
  static const char *const reals[] = {"-bilevel_optimizer_tol", "-bilevel_problem_rtol",
                                      "-bilevel_problem_discrepancy_safety"};
  static const char *const counts[] = {"-bilevel_optimizer_max_it", "-bilevel_problem_max_it",
                                       "-bilevel_problem_subspace_size"};
  PetscInt64 count;
  PetscReal real;

  PetscFunctionBeginUser;
  for (int i = 0; i < COUNT(reals); i++) PetscCall(GetReal(reals[i], PETSC_TRUE, &real));
  for (int i = 0; i < COUNT(counts); i++) PetscCall(GetIntegers(counts[i], 1, 0, INT_MAX, &count));
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadRule(Run *run)
{
  const char *text = NULL;
  int distance = 0;

  PetscFunctionBeginUser;
  PetscCall(Lend("-rule", &text));
  if (text) run->rule = Nearest(text, RULES, RuleNames, &distance);
  Require(!distance, "-rule %s: choose discrepancy, lcurve, gcv or quasioptimality", text);
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadHypotheses(Run *run)
{
  Hypotheses *hypotheses = &run->hypotheses;
  const char *text = NULL;
  PetscBool given;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsFindPair(NULL, NULL, "-hypotheses", &text, &given));
  Require(!given || !PetscOptionsStringToBool(text, &hypotheses->curvature),
          "-hypotheses %s: give no value, or true or false", text);
  hypotheses->starts = hypotheses->curvature ? 4 : PETSC_DECIDE;
  PetscCall(GetIntegers("-starts", 1, 0, 1000, &hypotheses->starts));
  PetscFunctionReturn(0);
}

static PetscErrorCode ReadPaths(Run *run)
{
  char output[32];

  PetscFunctionBeginUser;
  PetscCall(PetscSNPrintf(output, sizeof(output), "%s.h5", run->verb->name));
  if (run->verb->flag != CHECK) PetscCall(KeepText(run, output, &run->output));
  PetscCall(GetText(run, "-output", &run->output));
  PetscCall(GetText(run, "-data", &run->data.path));
  PetscCall(GetText(run, "-validate", &run->held_out.path));
  PetscCall(GetText(run, "-weights", &run->weights_path));
  PetscCall(GetText(run, "-checkpoint", &run->checkpoint));
  PetscCall(GetText(run, "-bilevel_optimizer_checkpoint", &run->checkpoint));
  PetscFunctionReturn(0);
}

PetscErrorCode ReadOptions(Run *run)
{
  PetscBool alpha;

  PetscFunctionBeginUser;
  PetscCall(CheckApplicable(run));
  PetscCall(CheckLibraryNumbers());
  PetscCall(ReadPaths(run));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-alpha", &alpha));
  Require(!alpha || !run->weights_path, "-alpha and -weights both give the weights; use one of them");
  run->noise = 0.1;
  run->measurements = 1;
  PetscCall(GetReal("-noise", PETSC_TRUE, &run->noise));
  PetscCall(GetReal("-noise_std", PETSC_FALSE, &run->noise_std));
  PetscCall(GetIntegers("-measurements", 1, 1, 1000000, &run->measurements));
  PetscCall(GetIntegers("-seed", 1, 0, LLONG_MAX, &run->seed));
  PetscCall(ReadRule(run));
  PetscCall(ReadHypotheses(run));
  PetscFunctionReturn(0);
}
