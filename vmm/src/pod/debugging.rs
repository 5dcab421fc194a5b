//! Debuggers and dumps.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::Pod;
use super::members::Members;
use crate::base::error::{Context, Error, Result};
use crate::base::stdio::say;
use crate::debugger::Sockets;
use crate::host::in_carrier;
use crate::vm::{Fabric, Node};

pub(super) fn listen(members: &Arc<Members>) -> Result<Option<Sockets>> {
    let (config, members) = (&members.fabric.config, members.clone());
    let deliver = move |node, socket| members.debug(node, socket).unwrap_or_else(say);
    match in_carrier::started() {
        Some(_) => Sockets::from_outside(config, deliver),
        None => Sockets::open(config, deliver),
    }
}

impl Pod {
    /// Writes a node's memory and registers to `path`, as an ELF core. The node then goes on.
    pub fn dump(&self, node: usize, path: &Path) -> Result<(), Error> {
        self.check_node(node)?;
        let (members, path) = (
            &self.members,
            std::path::absolute(path).during("find the file")?,
        );
        if path.metadata().is_ok_and(|it| !it.is_file()) {
            return Err(Error::BadOption(format!(
                "{} is not a regular file",
                path.display()
            )));
        }
        let dump = members.with_node(node, |node| node.dump(&members.fabric));
        dump.ok_or_else(|| members.refusal(node))?.write(&path)
    }
}

/// Comes just before a node is stopped. An earlier dump is never written over.
pub(super) fn dump_if_panicked(fabric: &Fabric, index: usize, node: &Node) {
    let Some(folder) = fabric
        .config
        .software
        .dump_on_panic
        .as_ref()
        .filter(|_| node.link.has_panicked())
    else {
        return;
    };
    let mut paths = (1..).map(|count| match count {
        1 => folder.join(format!("n{index}.core")),
        _ => folder.join(format!("n{index}-{count}.core")),
    });
    let path = paths
        .find(|it| !it.exists())
        .expect("there is no end of names");
    let made = fs::create_dir_all(folder).during(format_args!("make {}", folder.display()));
    match made.and_then(|()| node.dump(fabric).write(&path)) {
        Ok(()) => say(format_args!(
            "node {index}'s memory is in {}",
            path.display()
        )),
        Err(error) => say(error),
    }
}
