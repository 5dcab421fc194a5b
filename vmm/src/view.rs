//! The part of the host that a node sees: its programs, and the current folder.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cxlpod_store::Store;

use crate::error::{Context, Error, Result};
use crate::{PodConfig, carrier};

const PROGRAMS: [&str; 9] = [
    "/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/etc", "/opt",
];

/// Searched after the host's own `PATH`. The node's `cxlpod` is in the second.
const ROOTS_PATH: [&str; 6] = [
    "/usr/local/sbin",
    "/usr/local/bin",
    "/usr/sbin",
    "/usr/bin",
    "/sbin",
    "/bin",
];

pub(crate) struct View {
    pub folder: PathBuf,
    shown: Vec<PathBuf>,
}

impl View {
    pub fn of(config: &PodConfig) -> Result<Self> {
        let folder = config
            .folder
            .as_deref()
            .map_or_else(env::current_dir, Path::canonicalize);
        let folder = folder.during("find the current folder")?;
        let mut shown: Vec<_> = PROGRAMS.iter().map(PathBuf::from).collect();
        // From the root, the current folder would be the whole host.
        shown.extend(folder.parent().map(|_| folder.clone()));
        Ok(Self { folder, shown })
    }

    /// The view as a store, with the host's root found at `base`.
    pub fn open(&self, base: &Path) -> Result<Arc<Store>> {
        let store = Store::view(base, &self.shown);
        store
            .map(|store| Arc::new(store.zeroing_buffers(carrier::fills_unseen(base))))
            .during("show the nodes the host's programs")
    }

    pub fn shows(&self, path: &Path) -> bool {
        self.shown.iter().any(|shown| path.starts_with(shown))
    }

    /// The store's own path, if a node would find the store's files there.
    pub fn alias_of(&self, store: &Path) -> Option<PathBuf> {
        let store = store.canonicalize().ok()?;
        let is_above = self.folder.starts_with(&store) && store.parent().is_some();
        (self.shows(&store) || is_above).then_some(store)
    }

    /// The host's `PATH`, as far as it leads anywhere in a node, and then root's.
    pub fn search_path(&self) -> Vec<PathBuf> {
        let host = env::var_os("PATH").unwrap_or_default();
        let host = env::split_paths(&host).filter(|dir| self.shows(&self.folder.join(dir)));
        let mut path = Vec::new();
        for dir in host.chain(ROOTS_PATH.map(PathBuf::from)) {
            if !path.contains(&dir) {
                path.push(dir);
            }
        }
        path
    }

    /// A command's environment on one of `count` nodes.
    pub fn environment(&self, node: usize, count: usize) -> Vec<(OsString, OsString)> {
        let path = env::join_paths(self.search_path()).unwrap_or_default();
        let own = [
            ("PATH", path),
            ("HOME", "/root".into()),
            ("USER", "root".into()),
            ("CXLPOD_NODE", node.to_string().into()),
            ("CXLPOD_NODES", count.to_string().into()),
        ];
        let inherited = ["TERM", "LANG", "LC_ALL", "TZ"].into_iter();
        let inherited = inherited.filter_map(|name| Some((name, env::var_os(name)?)));
        let all = own.into_iter().chain(inherited);
        all.map(|(name, value)| (name.into(), value)).collect()
    }

    /// Refuses a program that a freshly booted node could not have.
    pub fn check_program(&self, program: &OsStr) -> Result<()> {
        let is_path = program.as_bytes().contains(&b'/');
        let candidates = |path: Vec<PathBuf>| match is_path {
            true => vec![self.folder.join(program)],
            false => path
                .iter()
                .map(|dir| self.folder.join(dir).join(program))
                .collect(),
        };
        let real = |paths: Vec<PathBuf>| {
            paths
                .into_iter()
                .filter_map(|path| path.canonicalize().ok())
        };
        let only_in_nodes = ["/dpc", "/proc", "/usr/local/bin/cxlpod"];
        let in_node = candidates(self.search_path());
        if in_node
            .iter()
            .any(|path| only_in_nodes.iter().any(|own| path.starts_with(own)))
            || real(in_node).any(|path| self.shows(&path))
        {
            return Ok(());
        }
        let host_path = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
        Err(match real(candidates(host_path)).next() {
            Some(hidden) => Error::BadCommand {
                message: format!(
                    "the nodes cannot see {}: they have /usr, /opt and the current folder, so run \
                     cxlpod from a folder that holds it",
                    hidden.display()
                ),
                exit_code: 127,
            },
            None => not_started(program, libc::ENOENT),
        })
    }
}

/// The error for a program whose `exec` gave `errno`.
pub(crate) fn not_started(program: &OsStr, errno: i32) -> Error {
    let program = program.display();
    let (message, exit_code) = match errno {
        libc::ENOENT => {
            let fix = "install it on the host, or give a path in the current folder or /dpc";
            (format!("command not found: {program}; {fix}"), 127)
        }
        _ => {
            let cause = std::io::Error::from_raw_os_error(errno);
            (format!("cannot run {program}: {cause}"), 126)
        }
    };
    Error::BadCommand { message, exit_code }
}
