avx2_args = cc.get_argument_syntax() == 'msvc' ? ['/arch:AVX2'] : ['-mavx2', '-mfma']
foreach name, source : translated
  py.extension_module(
    name,
    source,
    c_args: kernel_args + avx2_args,
    link_args: kernel_link_args,
    dependencies: kernel_dependencies,
    install: true,
    subdir: 'proxcy/_kernels/avx2',
  )
endforeach
