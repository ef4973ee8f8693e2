bilevel_add_test(rules SOURCES test_rules.c spectrum.c LIBRARIES bilevel_test_support RANKS 1 3)
