/* Runs named test cases in one process, and counts the expectations that they miss. */
#ifndef TESTS_HARNESS_H
#define TESTS_HARNESS_H

#include <bilevel/sys.h>

typedef struct {
  const char *name;
  PetscErrorCode (*run)(MPI_Comm comm);
} TestCase;

#define TEST_COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))
/* clang-format off */
#define TEST_CASE(function) {#function, function}
/* clang-format on */

/* Starts PETSc, runs the cases whose names hold a word of `-case one|other`, and gives the exit status. */
int TestMain(int argc, char **argv, const TestCase cases[], int count);

/* Names the variant that is being tested, for the reports of missed expectations. */
void TestContext(const char format[], ...) __attribute__((format(printf, 1, 2)));

/* Ends the process, with a report of the context, unless it is called again within that time. 0 turns it off. */
void TestDeadline(unsigned seconds);

/* The number of expectations that this rank has missed. */
int TestMisses(void);

/* A missed expectation is reported and the case goes on, so that the ranks stay in step. None needs PETSc or MPI. */
#define EXPECT(condition, ...) TestExpect(!!(condition), __FILE__, __LINE__, __VA_ARGS__)
#define EXPECT_TRUE(condition) EXPECT(condition, "%s", #condition)
#define EXPECT_AT_MOST(value, limit) TestCompare((double)(value), (double)(limit), __FILE__, __LINE__, #value)
#define EXPECT_NEAR(value, expected, rtol) TestNear(value, expected, rtol, __FILE__, __LINE__, #value)

/* The call must raise an error on this rank. `words` is a list such as "negative|weight", one of which must be in the
   message, in any case. */
#define EXPECT_ERROR(call, words) (TestCatch(), TestCaught(call, words, __FILE__, __LINE__, #call))

/* Gives the call's error code, and prints nothing. TestMessage() then lends the latest message. */
#define TEST_QUIETLY(call) (TestCatch(), TestRelease(call))

int TestExpect(int holds, const char file[], int line, const char format[], ...) __attribute__((format(printf, 4, 5)));
int TestCompare(double value, double limit, const char file[], int line, const char text[]);
int TestNear(double value, double expected, double rtol, const char file[], int line, const char text[]);
void TestCatch(void);
PetscErrorCode TestRelease(PetscErrorCode code);
void TestCaught(PetscErrorCode code, const char words[], const char file[], int line, const char text[]);
const char *TestMessage(void);

/* Whether the text holds one of the words, which are separated by '|'. Case is ignored. */
int TestMentions(const char text[], const char words[]);

/* Collective: whether all ranks hold the same value. NaN equals NaN. */
int TestSameOnAllRanks(MPI_Comm comm, double value);

/* Collective: lends every rank what a handle's View function prints, until the next call. */
PetscErrorCode TestView(void *handle, const char *text[]);

#endif
