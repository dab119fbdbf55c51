//! Tests that change the machine's CPUs, control groups and huge page settings. `tests/vm/run` runs
//! them in a virtual machine, one at a time; anywhere else they refuse.

mod support;

mod vm {
    mod cgroups;
    mod cpus;
    mod huge_pages;
    mod leases;
    mod machine;
}
