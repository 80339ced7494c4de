foreach name, source : translated
  py.extension_module(
    name,
    source,
    c_args: kernel_args,
    link_args: kernel_link_args,
    dependencies: kernel_dependencies,
    install: true,
    subdir: 'proxcy/_kernels/baseline',
  )
endforeach
