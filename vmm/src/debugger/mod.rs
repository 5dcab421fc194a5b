//! Reaching the nodes' GDB servers.
//!
//! Their sockets are always on the real host, in a folder that only the user can enter. If the pod
//! is in the carrier, the carrier's agent relays each connection.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;

use cxlpod_protocol::tools::DEBUGGER_SOCKET;
use rustix::io::{FdFlags, fcntl_setfd};

use crate::base::background::Background;
use crate::base::error::{Context, Error, Result};
use crate::base::stdio::say;
use crate::config::PodConfig;
use crate::host::runtime_folder::{self, socket_in};

/// It is written beside the sockets.
const SCRIPT: (&str, &str) = ("symbols.py", include_str!("symbols.py"));

fn folder_of(name: &str) -> Result<PathBuf> {
    runtime_folder::check_name(name)?;
    Ok(runtime_folder::root()?.join(format!(".gdb-{name}")))
}

/// Takes debuggers' connections, until it is dropped.
pub(crate) struct Sockets {
    _listeners: Vec<Background>,
    folder: Option<(PathBuf, File)>,
}

impl Sockets {
    /// Makes a socket for each node, if the pod is to have them.
    pub fn open(
        config: &PodConfig,
        deliver: impl Fn(usize, UnixStream) + Clone + Send + 'static,
    ) -> Result<Option<Self>> {
        let Some(gdb) = &config.gdb else {
            return Ok(None);
        };
        let (name, path) = (&gdb.name, folder_of(&gdb.name)?);
        let folder = runtime_folder::claim(&path)?.ok_or_else(|| {
            Error::BadOption(format!(
                "a pod named {name} has --gdb already: choose another --name"
            ))
        })?;
        fs::write(path.join(SCRIPT.0), SCRIPT.1).during("write gdb's script")?;
        let listeners = (0..config.nodes).map(|node| {
            let listener = UnixListener::bind(socket_in(&folder, &format!("n{node}")));
            let (listener, deliver) = (
                listener.during("make a debugger's socket")?,
                deliver.clone(),
            );
            Background::on_connection(format!("n{node} gdb socket"), listener, move |listener| {
                listener
                    .accept()
                    .into_iter()
                    .for_each(|(socket, _)| deliver(node, socket));
            })
        });
        let listeners = listeners.collect::<Result<_>>()?;
        let option = if name == "default" {
            String::new()
        } else {
            format!(" --name {name}")
        };
        for node in &gdb.wait {
            say(format_args!(
                "node {node} waits for `cxlpod gdb {node}{option}`"
            ));
        }
        Ok(Some(Self {
            _listeners: listeners,
            folder: Some((path, folder)),
        }))
    }

    /// In the carrier, where each connection starts with its node's number.
    pub fn from_outside(
        config: &PodConfig,
        deliver: impl Fn(usize, UnixStream) + Send + 'static,
    ) -> Result<Option<Self>> {
        if config.gdb.is_none() {
            return Ok(None);
        }
        let address = SocketAddr::from_abstract_name(DEBUGGER_SOCKET);
        let listener = address.and_then(|address| UnixListener::bind_addr(&address));
        let listener = listener.during("listen in the carrier")?;
        let listener = Background::on_connection("gdb socket".into(), listener, move |listener| {
            if let Ok((socket, _)) = listener.accept()
                && let Ok(node) = cxlpod_protocol::receive(&socket)
            {
                deliver(node, socket);
            }
        })?;
        Ok(Some(Self {
            _listeners: vec![listener],
            folder: None,
        }))
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        // What stays is swept by the next pod.
        self.folder
            .iter()
            .for_each(|(path, _)| _ = fs::remove_dir_all(path));
    }
}

/// The socket of a node's GDB server, in the pod whose [`Gdb`](crate::Gdb) has this `name`.
pub fn socket(name: &str, node: usize) -> Result<PathBuf, Error> {
    let folder = folder_of(name)?;
    let is_in_use = File::open(&folder).is_ok_and(|it| it.try_lock_shared().is_err());
    let socket = folder.join(format!("n{node}"));
    match socket.metadata().is_ok_and(|it| it.file_type().is_socket()) {
        _ if !is_in_use => Err(Error::Host(format!(
            "no pod named {name} takes a debugger: add --gdb to `cxlpod up` or `cxlpod run`"
        ))),
        false => Err(Error::BadOption(format!(
            "the pod {name} has no node {node}"
        ))),
        true => Ok(socket),
    }
}

/// Has `gdb` attach to that socket, with the symbols of the node's kernel and modules. It inherits
/// the folder that this returns, so no path of the user's is part of any command for it.
pub fn attach(gdb: &mut Command, name: &str, node: usize) -> Result<File, Error> {
    let path = socket(name, node)?.with_file_name("");
    let folder = File::open(&path).during(format_args!("open {}", path.display()))?;
    fcntl_setfd(&folder, FdFlags::empty()).during("pass on the pod's folder")?;
    for command in [
        "set sysroot /".to_owned(),
        "set can-use-hw-watchpoints 0".to_owned(),
        // A module's function can be named before that is loaded.
        "set breakpoint pending on".to_owned(),
        // The pod may still be booting, in the carrier.
        "set remotetimeout 120".to_owned(),
        format!("target remote {}", socket_in(&folder, &format!("n{node}"))),
        format!("source {}", socket_in(&folder, SCRIPT.0)),
    ] {
        gdb.arg("-ex").arg(command);
    }
    Ok(folder)
}
