bilevel_add_test(check_derivatives SOURCES test_derivatives.c scalar.c LIBRARIES bilevel_test_support RANKS 1 3)
bilevel_add_test(check_hypotheses SOURCES test_hypotheses.c scalar.c LIBRARIES bilevel_test_support RANKS 1 2)
