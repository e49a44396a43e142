#!/bin/sh
# Installs a checkout into a new environment: install.sh CHECKOUT ENVIRONMENT EXTRAS [PACKAGE...]
set -eu
checkout=$1 environment=$2 extras=$3
shift 3
python3 -m venv "$environment"
"$environment/bin/python" -m pip install --no-cache-dir "pip>=25.1"
"$environment/bin/python" -m pip install --no-cache-dir "${checkout}[$extras]" "$@"
"$environment/bin/gpurandla" info
