"""The lockstep engine, which runs any chain. `udrl.compiled.lockstep` has its kernels."""
