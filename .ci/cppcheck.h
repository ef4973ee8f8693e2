/* What cppcheck must know of PETSc's macros. It does not read PETSc's own headers. */
#define PETSC_USE_REAL_DOUBLE 1
#define PETSC_VERSION_LT(major, minor, patch) ((minor) > 18)
#define PETSC_VERSION_GE(major, minor, patch) ((minor) <= 18)
#define PETSC_VERSION_EQ(major, minor, patch) ((minor) == 18)
#define PetscDefined(name) 0
#define PetscInt_FMT "d"
#define PetscInt64_FMT "ld"
#define PetscBLASInt_FMT "d"
#define PETSC_UNUSED
#define PETSC_ATTRIBUTE_FORMAT(format, first)
#define PETSCHEADER(operations) int hdr
#define PetscFunctionBegin
#define PetscFunctionBeginUser
#define PetscFunctionReturn(code) return code
#define SETERRQ(comm, code, ...) return PetscError(comm, code, __VA_ARGS__)
#define PetscCheck(condition, ...)                                                                                     \
  do {                                                                                                                 \
    if (!(condition)) return PetscError(__VA_ARGS__);                                                                  \
  } while (0)
