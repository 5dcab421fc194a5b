//! Letting a signal end a wait for a lock in a share, which the virtio-fs client does not.
//!
//! The client sleeps interruptibly until a signal comes, and from then on uninterruptibly. So a
//! waiter in state `D` has a signal pending, which only it can take, and may be given `EINTR`.

use std::fs::{self, File};
use std::time::Duration;
use std::{io, thread};

use cxlpod_protocol::{LOCK_WAITS, MAX_LOCK_WAITS};
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};

const PAUSE: Duration = Duration::from_millis(100);

/// Starts a thread that sleeps in the server while nothing waits. It ends at once if the share
/// whose `root` this is leaves its locks to the node.
pub fn watch(root: File) -> io::Result<()> {
    let watch = move || {
        let mut list = [0; MAX_LOCK_WAITS * 16];
        while let Ok(len) = fgetxattr(&root, LOCK_WAITS, &mut list) {
            let words = list[..len].as_chunks().0;
            for &[request, thread] in words.as_chunks().0 {
                if is_uninterruptible(u64::from_le_bytes(thread)) {
                    // If this fails, the wait is in the next list too.
                    let _ = fsetxattr(&root, LOCK_WAITS, &request, XattrFlags::empty());
                }
            }
            thread::sleep(PAUSE);
        }
    };
    thread::Builder::new().spawn(watch).map(drop)
}

fn is_uninterruptible(thread: u64) -> bool {
    let stat = fs::read(format!("/proc/{thread}/task/{thread}/stat")).unwrap_or_default();
    // The state follows the name, which may have any bytes.
    let after_name = stat.rsplit(|&byte| byte == b')').next();
    after_name.is_some_and(|rest| rest.starts_with(b" D"))
}
