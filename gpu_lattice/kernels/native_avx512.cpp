// setup.py holds the flags of this build.
#include "native.h"
