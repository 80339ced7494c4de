"""The scaled prox: a quadratic model plus a nonsmooth term, in each kind of metric."""
