# The library. lib/ is compiled once, into objects that the library and the tests of its internals share.
file(GLOB sources CONFIGURE_DEPENDS "${PROJECT_SOURCE_DIR}/lib/*/*.c")

add_library(bilevel_headers INTERFACE)
target_include_directories(bilevel_headers INTERFACE "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>"
                                                     "$<INSTALL_INTERFACE:include>")
target_link_libraries(bilevel_headers INTERFACE bilevel_petsc)

add_library(bilevel_objects OBJECT ${sources})
set_target_properties(bilevel_objects PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_include_directories(bilevel_objects PUBLIC "${PROJECT_SOURCE_DIR}/lib")
target_link_libraries(bilevel_objects PUBLIC bilevel_headers bilevel_backends)

# An archive, so that a test of one part links that part alone.
add_library(bilevel_internal STATIC EXCLUDE_FROM_ALL)
target_link_libraries(bilevel_internal PUBLIC bilevel_objects)

add_library(bilevel_plugin INTERFACE)
if(BILEVEL_SHARED)
  add_library(bilevel SHARED $<TARGET_OBJECTS:bilevel_objects>)
  set_target_properties(bilevel PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
                                           INSTALL_RPATH "")
  target_link_libraries(bilevel_plugin INTERFACE bilevel)
else()
  # A process must hold one copy of the library. So a program takes in all of it and exports it to its plugins.
  add_library(bilevel STATIC $<TARGET_OBJECTS:bilevel_objects>)
  target_link_options(bilevel INTERFACE
                      "LINKER:--export-dynamic,--whole-archive,$<TARGET_FILE:Bilevel::bilevel>,--no-whole-archive")
  target_link_libraries(bilevel_plugin INTERFACE bilevel_headers)
endif()
target_link_libraries(bilevel PUBLIC bilevel_headers PRIVATE bilevel_backends)

add_library(Bilevel::bilevel ALIAS bilevel)
add_library(Bilevel::plugin ALIAS bilevel_plugin)
