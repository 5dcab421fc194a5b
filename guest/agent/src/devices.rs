//! Waiting for devices, which drivers go on finding after init has started.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::sockopt::{Timeout, set_socket_recv_buffer_size_force, set_socket_timeout};
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, bind, recv, socket_with};

use crate::context::Context;

/// No event tells of a probe that has failed, so this much silence has to.
const PROBE_SECONDS: u32 = 60;

/// What the kernel says of its devices, from when this is opened.
pub struct Events(OwnedFd);

impl Events {
    pub fn open() -> io::Result<Self> {
        const KERNEL_EVENTS: u32 = 1;
        let (family, kind) = (AddressFamily::NETLINK, SocketType::DGRAM);
        let socket = socket_with(family, kind, SocketFlags::CLOEXEC, Some(KOBJECT_UEVENT))?;
        // The largest expander brings two events for each of its thousand blocks.
        set_socket_recv_buffer_size_force(&socket, 16 << 20)?;
        set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_secs(1)))?;
        bind(&socket, &SocketAddrNetlink::new(0, KERNEL_EVENTS))?;
        Ok(Self(socket))
    }

    /// The length of the next event, which is cut to fit.
    fn next(&self, event: &mut [u8]) -> io::Result<usize> {
        // In slices, so that a stop in the debugger takes only one of them.
        for _ in 0..PROBE_SECONDS {
            match recv(&self.0, &mut *event, RecvFlags::empty()) {
                Err(Errno::INTR | Errno::AGAIN) => {}
                received => return Ok(received?.0),
            }
        }
        Err(ErrorKind::TimedOut.into())
    }

    pub fn wait_until(&self, mut is_done: impl FnMut() -> io::Result<bool>) -> io::Result<()> {
        while !is_done()? {
            // Any event is a reason to look again, and so is the loss of some.
            match self.next(&mut [0]) {
                Err(cause) if cause.kind() == ErrorKind::TimedOut => return Err(cause),
                _ => while recv(&self.0, &mut [0], RecvFlags::DONTWAIT).is_ok() {},
            }
        }
        Ok(())
    }

    /// Waits until a driver's probe of the device called `name` has returned. Its link in sysfs
    /// would not do, for that is made before.
    pub fn wait_for_driver(&self, name: &str) -> io::Result<()> {
        let (mut event, ending) = ([0; 512], format!("/{name}"));
        loop {
            let len = (self.next(&mut event)).during(format_args!("find a driver for {name}"))?;
            let summary = event[..len].split(|&byte| byte == 0).next();
            let summary = summary.unwrap_or_default();
            if summary.starts_with(b"bind@") && summary.ends_with(ending.as_bytes()) {
                return Ok(());
            }
        }
    }
}

/// Waits until `folder` has `count` entries that start with `prefix`, and lists them.
pub fn wait_for(folder: &str, prefix: &str, count: usize) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    let waited = Events::open()?.wait_until(|| {
        found.clear();
        for entry in std::fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(prefix) {
                found.push(entry.path());
            }
        }
        Ok(found.len() >= count)
    });
    waited.during(format_args!("find {count} of {folder}/{prefix}*"))?;
    Ok(found)
}
