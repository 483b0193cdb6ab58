# Gives a library an include path that holds its own headers alone, as links in the build folder. It then sees another
# library's only by linking it, and never its private ones:
#   facet/NAME/...     include/facet/NAME: for the libraries that link it; installed, and so promised
#   NAME/internal/...  src/NAME/internal: for those libraries too, but not installed
#   NAME/...           the rest of src/NAME: for itself
function(facet_headers name)
  set(view ${PROJECT_BINARY_DIR}/src/layers/${name})
  file(MAKE_DIRECTORY ${view}/shared/facet ${view}/shared/${name} ${view}/own)
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/include/facet/${name} ${view}/shared/facet/${name} SYMBOLIC)
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/src/${name}/internal ${view}/shared/${name}/internal SYMBOLIC)
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/src/${name} ${view}/own/${name} SYMBOLIC)
  target_include_directories(facet_${name} PUBLIC $<BUILD_INTERFACE:${view}/shared> PRIVATE ${view}/own)
endfunction()
