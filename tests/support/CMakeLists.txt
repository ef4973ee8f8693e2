# The harness and the toy problems. A test lists bilevel_test_support among its LIBRARIES, and links the library itself.
add_library(bilevel_test_support STATIC callbacks.c dense.c expect.c formulas.c handles.c harness.c reference.c toy.c)
target_link_libraries(bilevel_test_support PUBLIC bilevel_headers bilevel_backends)
