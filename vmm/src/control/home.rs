//! Where a pod that stays up can be found: a folder with its socket and its log.
//!
//! The pod's process has the folder as its standard input, locked. So the lock lasts exactly as long
//! as the process, and a folder that is not locked was left behind.

use std::fs::{self, File};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use crate::base::error::{Context, Error, Result};
use crate::carrier::Listener;
use crate::host::runtime_folder::{self, check_name, root, socket_in};

const SOCKET: &str = "socket";
const LOG: &str = "log";

pub(super) struct Home {
    name: String,
    path: PathBuf,
    folder: File,
}

fn path_of(name: &str) -> Result<PathBuf> {
    check_name(name)?;
    Ok(root()?.join(name))
}

/// The names of this user's pods that are up, in order.
pub fn list() -> Result<Vec<String>, Error> {
    let root = root()?;
    // Under this lock, no `up` takes our look at a folder for a living pod.
    let turn = File::open(&root).and_then(|root| root.lock().map(|()| root));
    let _turn = turn.during(format_args!("lock {}", root.display()))?;
    let entries = fs::read_dir(&root).during(format_args!("read {}", root.display()))?;
    let is_up = |entry: &fs::DirEntry| {
        File::open(entry.path()).is_ok_and(|folder| folder.try_lock_shared().is_err())
    };
    let names = entries.flatten().filter(is_up);
    let mut names: Vec<_> = names.flat_map(|it| it.file_name().into_string()).collect();
    names.retain(|name| check_name(name).is_ok());
    names.sort();
    Ok(names)
}

impl Home {
    /// Makes and locks the folder of a new pod, and removes those that were left behind.
    pub fn create(name: &str) -> Result<Self> {
        let path = path_of(name)?;
        let folder = runtime_folder::claim(&path)?.ok_or_else(|| {
            let fix = "take it down, or choose another --name";
            Error::BadOption(format!("the pod {name} is up already: {fix}"))
        })?;
        let name = name.to_owned();
        Ok(Self { name, path, folder })
    }

    pub fn open(name: &str) -> Result<Self> {
        let path = path_of(name)?;
        let folder = File::open(&path).map_err(|_| not_up(name, ""))?;
        let name = name.to_owned();
        Ok(Self { name, path, folder })
    }

    /// A descriptor that shares the lock.
    pub fn lock(&self) -> Result<File> {
        self.folder.try_clone().during("pass on the pod's lock")
    }

    pub fn log(&self) -> Result<File> {
        let log = File::options()
            .append(true)
            .create(true)
            .open(self.path.join(LOG));
        log.during("make the pod's log")
    }

    /// What the pod's process has said since the last call.
    pub fn take_log(&self) -> String {
        let text = fs::read(self.path.join(LOG)).unwrap_or_default();
        // It fails if the folder has gone, and the log with it.
        let _ = self.log().map(|log| log.set_len(0));
        String::from_utf8_lossy(&text).into_owned()
    }

    pub fn listen(&self) -> Result<Listener> {
        let listener =
            UnixListener::bind(socket_in(&self.folder, SOCKET)).during("make the pod's socket")?;
        Ok(listener.into())
    }

    pub fn connect(&self) -> Result<UnixStream> {
        UnixStream::connect(socket_in(&self.folder, SOCKET)).map_err(|_| self.gone())
    }

    /// The error for a pod that does not answer.
    pub fn gone(&self) -> Error {
        not_up(&self.name, &self.take_log())
    }

    /// Waits until the pod's process has ended.
    pub fn await_exit(&self) -> Result<()> {
        self.folder
            .lock_shared()
            .during("wait for the pod's process")
    }

    pub fn remove(self) {
        // What stays is swept by the next `up`.
        let _ = fs::remove_dir_all(&self.path);
    }
}

fn not_up(name: &str, log: &str) -> Error {
    Error::Host(match log.trim_end() {
        "" => format!("no pod named {name} is up: start one with `cxlpod up`"),
        log => format!("the pod {name} has stopped. It said:\n{log}"),
    })
}
