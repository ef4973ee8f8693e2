# Sets BILEVEL_VERSION from version.h, the one place where it is written.
set(header "${CMAKE_CURRENT_LIST_DIR}/../include/bilevel/version.h")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${header}")
file(STRINGS "${header}" lines REGEX "^#define BILEVEL_VERSION_(MAJOR|MINOR|PATCH) ")
list(TRANSFORM lines REPLACE "^#define [A-Z_]+ +([0-9]+).*" "\\1")
list(JOIN lines . BILEVEL_VERSION)
