# Each kernel is translated to C once, then compiled once for each instruction set.
kernels = [
  'interrupt',
  'elementwise',
  'projections',
  'total_variation',
  'blas',
  'lapack',
  'nonnegative',
  'lines',
  'tile',
  'products',
  'gram',
  'transpose',
  'cholesky',
  'active_set',
  'lagrangian',
  'faces',
  'many',
  'blocks',
  'logistic',
  'sweeps',
  'optimality',
  'diagonal',
  'oracles',
  'gradient_loop',
  'admm_loop',
  'banded',
  'barrier',
  'smoother',
]
kernel_headers = [
  'active_set.pxd',
  'arrays.pxd',
  'cholesky.pxd',
  'coordinate.pxd',
  'lines.pxd',
  'quads.h',
  'quads.pxd',
  'tile.pxd',
  'diagonal.pxd',
  'interrupt.pxd',
  'oracles.pxd',
  'vector.pxd',
  'widths.pxd',
]

scipy_is_ilp64 = run_command(
  py, '-c', 'import scipy; print(scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"))',
  check: true,
).stdout().strip() == 'True'
if scipy_is_ilp64
  error(
    'The kernels pass 32-bit integers to BLAS, but this SciPy takes 64-bit ones (ILP64).',
    'Install SciPy from PyPI, or build it with -Dcython-blas-abi=lp64.',
  )
endif

kernel_sources = kernel_headers + ['cpu.c']
checked = get_option('checked')
directives = [
  'language_level=3',
  'cdivision=True',
  'wraparound=False',
  'auto_pickle=False',
  'binding=False',
  'boundscheck=' + checked.to_string('True', 'False'),
  'initializedcheck=' + checked.to_string('True', 'False'),
]

translated = {}
foreach name : kernels
  kernel_sources += name + '.pyx'
  translated += {
    name: custom_target(
      name + '.c',
      input: name + '.pyx',
      output: name + '.c',
      depfile: name + '.c.dep',
      command: [
        py, '-P', '-m', 'cython', '-M', '-X', ','.join(directives),
        '-I', meson.project_source_root(), '@INPUT@', '-o', '@OUTPUT@',
      ],
    ),
  }
endforeach

numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()
kernel_args = [
  '-I' + numpy_include,
  '-I' + meson.current_source_dir(),
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
]
# The first two let loops with sqrt or a comparison vectorise; neither changes a result.
kernel_args += cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast', '-Wno-unused-function',
)
kernel_link_args = []
if checked
  kernel_link_args = ['-fsanitize=address,undefined']
  kernel_args += kernel_link_args + [
    '-fno-sanitize-recover=undefined', '-fno-omit-frame-pointer', '-O1', '-g',
  ]
endif
kernel_dependencies = [cc.find_library('m', required: false)]

py.extension_module('cpu', 'cpu.c', install: true, subdir: 'proxcy/_kernels')
subdir('baseline')
if host_machine.cpu_family() == 'x86_64'
  subdir('avx2')
endif
