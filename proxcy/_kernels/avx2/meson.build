avx2_args = cc.get_argument_syntax() == 'msvc' ? ['/arch:AVX2'] : ['-mavx2', '-mfma']
foreach name : arithmetic_kernels
  py.extension_module(
    name,
    translated[name],
    c_args: kernel_args + avx2_args,
    link_args: kernel_link_args,
    dependencies: kernel_dependencies,
    install: true,
    subdir: 'proxcy/_kernels/avx2',
  )
endforeach
