import sys

from onebit_base.errors import OnebitError
from onebit_base.loading import refuse_shadowed_packages

try:
    refuse_shadowed_packages()
except OnebitError as error:
    sys.exit(f"error: {error}")

from onebit.cli import main

main()
