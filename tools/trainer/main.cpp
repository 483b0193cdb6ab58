#include "facet/trainer.h"

int main(int argc, char** argv) { return facet::run_trainer(argc, argv); }
