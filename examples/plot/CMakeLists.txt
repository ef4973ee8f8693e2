# bilevel-plot: a launcher in bin/ and its package in share/bilevel/, in the build tree as in an installation.
if(BILEVEL_PYTHON)
  set(interpreter "${BILEVEL_PYTHON}")
else()
  set(interpreter "/usr/bin/env python3")
endif()
configure_file(bilevel-plot.in "${PROJECT_BINARY_DIR}/bin/bilevel-plot" @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/bin/bilevel-plot" DESTINATION bin)

file(GLOB modules CONFIGURE_DEPENDS bilevel_plot/*.py)
foreach(module IN LISTS modules)
  configure_file("${module}" "${PROJECT_BINARY_DIR}/share/bilevel/bilevel_plot/" COPYONLY)
endforeach()
install(FILES ${modules} DESTINATION share/bilevel/bilevel_plot)
