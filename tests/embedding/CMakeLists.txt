# The library as a guest in another program.
foreach(topic IN ITEMS guest faults)
  bilevel_add_test(embedding_${topic} SOURCES ${topic}.c LIBRARIES bilevel_test_support RANKS 1 2)
endforeach()

# MPI starts only once in a process, so there is a run in which the host starts it and one in which the library does.
bilevel_add_test(embedding_start_up SOURCES start_up.c LIBRARIES bilevel_test_support RANKS 1 3)
bilevel_add_run(embedding_start_up_without_mpi embedding_start_up RANKS 2 ARGS without_mpi)
