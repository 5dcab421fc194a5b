//! A file through which the nodes tell each other what they have seen.

use std::fmt::{Debug, Display};
use std::fs::File;
use std::path::Path;

use crate::pod::Pod;
use crate::{PAGE, files};

/// The room for one node's text.
const SLOT: usize = 2 * PAGE;

pub struct Board {
    pod: Pod,
    file: File,
}

impl Board {
    pub fn new(pod: Pod, path: impl AsRef<Path>) -> Self {
        let file = pod.all(|| files::open_with(path, libc::O_CREAT));
        Self { pod, file }
    }

    /// Every node's text, in the order of the nodes. All nodes call this together.
    #[track_caller]
    pub fn gather(&self, text: &str) -> Vec<String> {
        assert!(text.len() < SLOT, "too much for the board: {text}");
        let (pod, ended) = (self.pod, format!("{text}\0"));
        pod.all(|| files::write(&self.file, pod.node * SLOT, ended.as_bytes()));
        let text_of = |node| {
            let mut bytes = files::read(&self.file, node * SLOT, SLOT);
            bytes.truncate(bytes.iter().position(|&byte| byte == 0).expect("an end"));
            String::from_utf8(bytes).expect("text")
        };
        pod.all(|| (0..pod.nodes).map(text_of).collect())
    }

    /// Checks that every node has seen the same.
    #[track_caller]
    pub fn agree<T: Debug>(&self, seen: T, what: impl Display) -> T {
        let own = format!("{seen:?}");
        for (node, theirs) in self.gather(&own).iter().enumerate() {
            assert!(
                *theirs == own,
                "{what}: expected what node {node} saw, {theirs}, saw {own}"
            );
        }
        seen
    }
}
