//! The only way in which these tests change the machine.

use std::path::{Path, PathBuf};

/// Proof that this is the virtual machine.
#[derive(Clone, Copy)]
pub struct Machine(());

impl Machine {
    pub fn claim() -> Self {
        let arguments = std::fs::read_to_string("/proc/cmdline").unwrap_or_default();
        let inside = arguments.split_whitespace().any(|argument| argument == "rseq_alloc_test_vm=1");
        assert!(inside, "this test changes the machine, so it runs only under tests/vm/run");
        Self(())
    }

    #[track_caller]
    pub fn set(self, file: impl AsRef<Path>, value: impl ToString) {
        let file = file.as_ref();
        std::fs::write(file, value.to_string()).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    }

    pub fn set_online(self, cpu: usize, online: bool) {
        self.set(format!("/sys/devices/system/cpu/cpu{cpu}/online"), u8::from(online));
    }

    /// The root of the version 2 hierarchy.
    pub fn groups(self) -> Group {
        Group { machine: self, path: "/sys/fs/cgroup".into() }
    }

    /// The root of the version 1 memory hierarchy, in the stage that mounts it.
    pub fn old_memory_groups(self) -> Group {
        Group { machine: self, path: "/tmp/memory".into() }
    }
}

/// A control group.
pub struct Group {
    machine: Machine,
    path: PathBuf,
}

impl Group {
    /// A new group below this one, named after the process.
    pub fn child(&self) -> Self {
        let path = self.path.join(std::process::id().to_string());
        std::fs::create_dir(&path).unwrap();
        Self { path, ..*self }
    }

    /// The same in version 2, with a controller.
    pub fn child_with(&self, controller: &str) -> Self {
        self.set("cgroup.subtree_control", format!("+{controller}"));
        self.child()
    }

    #[track_caller]
    pub fn set(&self, file: &str, value: impl ToString) {
        self.machine.set(self.path.join(file), value);
    }

    pub fn get(&self, file: &str) -> String {
        std::fs::read_to_string(self.path.join(file)).unwrap()
    }

    /// Moves this process in.
    pub fn enter(&self) {
        self.set("cgroup.procs", 0);
    }
}
