//! Options for those who work on the nodes' kernel.

use super::PodConfig;
use crate::base::error::{Error, Result};
use crate::host::runtime_folder;

/// A GDB server for each node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gdb {
    /// What `cxlpod gdb --name` finds the pod by.
    pub name: String,
    /// The nodes that stop before their first instruction, until a debugger lets them go.
    pub wait: Vec<usize>,
}

impl Gdb {
    /// With no node that waits.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            wait: Vec::new(),
        }
    }
}

impl PodConfig {
    pub(crate) fn waits_for_gdb(&self, node: usize) -> bool {
        self.gdb.iter().any(|it| it.wait.contains(&node))
    }

    pub(super) fn check_debugging(&self) -> Result<()> {
        let Some(gdb) = &self.gdb else {
            return Ok(());
        };
        if let Some(node) = gdb.wait.iter().find(|&&it| it >= self.nodes) {
            let last = self.nodes - 1;
            return Err(Error::BadOption(format!(
                "--gdb-wait {node} is out of range: the pod has nodes 0 to {last}"
            )));
        }
        runtime_folder::check_name(&gdb.name)
    }
}
