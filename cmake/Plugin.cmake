add_custom_target(bilevel_plugins)

# bilevel_add_plugin(<name> <source>... [NO_INSTALL])
# Builds lib/bilevel/<name>.so, as the target bilevel_plugin_<name>.
function(bilevel_add_plugin name)
  cmake_parse_arguments(PARSE_ARGV 1 arg NO_INSTALL "" "")
  set(target bilevel_plugin_${name})
  add_library(${target} MODULE ${arg_UNPARSED_ARGUMENTS})
  target_link_libraries(${target} PRIVATE Bilevel::plugin)
  set_target_properties(${target} PROPERTIES PREFIX "" SUFFIX .so OUTPUT_NAME ${name} INSTALL_RPATH "$ORIGIN/.."
                                             LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/lib/bilevel")
  add_dependencies(bilevel_plugins ${target})
  if(NOT arg_NO_INSTALL)
    install(TARGETS ${target} LIBRARY DESTINATION lib/bilevel)
  endif()
endfunction()
