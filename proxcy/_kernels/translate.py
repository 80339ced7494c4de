"""Build step: translate the kernels that are out of date to C, all in one process.

Cython takes longer to start and to load its own helper code than to translate a kernel.
Usage: ``translate.py DIRECTIVES OUTPUT_FOLDER KERNEL.pyx...``
"""

import gc
import sys
from pathlib import Path

import Cython
from Cython.Build.Dependencies import create_dependency_tree
from Cython.Compiler import Main, Options

HERE = Path(__file__).resolve()
ROOT = HERE.parents[2]


def translate(directives: str, folder: str, *sources: str) -> None:
    options = Options.CompilationOptions(
        Options.default_options,
        compiler_directives=Options.parse_directive_list(directives, relaxed_bool=True),
        include_path=[str(ROOT)],
    )
    tree = create_dependency_tree(Main.Context.from_options(options))
    settings = f"{Cython.__version__} {directives}"
    for source in map(Path, sources):
        output = Path(folder, source.stem + ".c")
        # The stamp is written last, so a translation that failed is never taken as done.
        stamp = output.with_suffix(".stamp")
        if output.exists() and stamp.exists() and stamp.read_text() == settings:
            inputs = [HERE, *map(Path, tree.all_dependencies(str(source.resolve())))]
            if all(path.stat().st_mtime < stamp.stat().st_mtime for path in inputs):
                continue
        stamp.unlink(missing_ok=True)
        if Main.compile(str(source), options, output_file=str(output.resolve())).num_errors:
            sys.exit(1)
        stamp.write_text(settings)


if __name__ == "__main__":
    # Nearly all that Cython allocates stays alive, so searching is futile.
    gc.set_threshold(100_000)
    translate(*sys.argv[1:])
