//! `flock`, POSIX and open-file-description locks.

use std::fs::File;
use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

use libc::EAGAIN;

use crate::check::{fails, same};
use crate::files;
use crate::pod::Pod;
use crate::sys::lock::Kind;
use crate::sys::lock::Mode::{Exclusive, Shared, Unlocked};
use crate::sys::process;

/// Each part has a file of its own, which all nodes have open.
pub fn whole_file(pod: Pod, kind: Kind) {
    let open = |name| pod.all(|| files::open_with(name, libc::O_CREAT));
    conflicts(pod, kind, &open("conflicts"));
    waiting(pod, kind, &open("waiting"));
    interruption(pod, kind, &open("interruption"));
    closing(pod, kind, &open("closing"), "closing");
    death(pod, kind, &open("death"), "death");
    counter(pod, kind, &open("counter"));
}

fn conflicts(pod: Pod, kind: Kind, file: &File) {
    pod.on(0, || kind.set(file, Exclusive).expect("a free lock"));
    pod.except(0, || {
        fails(kind.set(file, Exclusive), EAGAIN, "a second exclusive lock");
        fails(kind.set(file, Shared), EAGAIN, "sharing an exclusive lock");
    });
    pod.on(0, || kind.set(file, Shared).expect("a downgrade"));
    pod.except(0, || kind.set(file, Shared).expect("sharing a shared lock"));
    pod.on(0, || {
        fails(
            kind.set(file, Exclusive),
            EAGAIN,
            "an upgrade among sharers",
        )
    });
    pod.except(1, || kind.set(file, Unlocked).expect("unlock"));
    pod.on(1, || {
        kind.set(file, Exclusive)
            .expect("an upgrade by the last sharer")
    });
}

fn waiting(pod: Pod, kind: Kind, file: &File) {
    pod.on(0, || kind.set(file, Exclusive).expect("a free lock"));
    if pod.node == 0 {
        // Time for the others to block. The outcome is the same if they are slower.
        thread::sleep(Duration::from_millis(50));
        files::write(file, 0, b"done");
        kind.set(file, Unlocked).expect("unlock");
    } else {
        kind.wait(file, Shared).expect("wait for a lock");
        same(
            &files::read(file, 0, 4)[..],
            b"done",
            "the holder's last write",
        );
    }
    // All waiters must be woken, since none unlocks before this.
    pod.barrier();
}

fn interruption(pod: Pod, kind: Kind, file: &File) {
    pod.on(0, || kind.set(file, Exclusive).expect("a free lock"));
    pod.except(0, || {
        let outcome = process::interrupted(|| kind.wait(file, Exclusive));
        fails(outcome, libc::EINTR, "a wait that a signal ends");
    });
    pod.on(0, || kind.set(file, Unlocked).expect("unlock"));
    pod.on(0, || {
        kind.set(file, Exclusive)
            .expect("a lock that all gave up waiting for")
    });
}

/// A POSIX lock ends with any descriptor of the file, and the others with the last of their own.
fn closing(pod: Pod, kind: Kind, file: &File, name: &str) {
    let holder = pod.on(0, || {
        let holder = files::open(name);
        kind.set(&holder, Exclusive).expect("a free lock");
        drop(holder.try_clone().expect("dup"));
        holder
    });
    pod.on(1, || match kind {
        Kind::Posix => kind
            .set(file, Exclusive)
            .expect("a lock that a close has ended"),
        _ => fails(
            kind.set(file, Exclusive),
            EAGAIN,
            "a lock whose duplicate is closed",
        ),
    });
    pod.all(|| drop(holder));
    pod.on(1, || {
        kind.set(file, Exclusive)
            .expect("a lock whose file is closed")
    });
}

fn death(pod: Pod, kind: Kind, file: &File, name: &str) {
    let holder = pod.on(0, || {
        let (mut ready, mut tell) = io::pipe().expect("pipe");
        let holder = process::fork(move || {
            let file = files::open(name);
            kind.set(&file, Exclusive).expect("a free lock");
            tell.write_all(b"!").expect("tell the parent");
            loop {
                thread::park();
            }
        });
        ready.read_exact(&mut [0]).expect("the child should lock");
        holder
    });
    pod.all(|| fails(kind.set(file, Shared), EAGAIN, "a living holder's lock"));
    pod.all(|| holder.map(process::Child::kill));
    pod.on(1, || {
        kind.set(file, Exclusive).expect("a dead holder's lock")
    });
}

fn counter(pod: Pod, kind: Kind, file: &File) {
    const ROUNDS: usize = 25;
    let count = || usize::from_le_bytes(files::read(file, 0, 8).try_into().expect("8 bytes"));
    pod.on(0, || files::truncate(file, 8));
    for _ in 0..ROUNDS {
        kind.wait(file, Exclusive).expect("wait for a lock");
        let seen = count();
        thread::yield_now();
        files::write(file, 0, &(seen + 1).to_le_bytes());
        kind.set(file, Unlocked).expect("unlock");
    }
    pod.barrier();
    same(count(), ROUNDS * pod.nodes, "a locked counter");
}

/// Ranges split and merge. POSIX and OFD locks meet each other, and neither meets `flock`.
pub fn ranges(pod: Pod) {
    for (held, asked) in [(Kind::Posix, Kind::Ofd), (Kind::Ofd, Kind::Posix)] {
        let file = pod.all(|| files::open_with(format!("{held:?}"), libc::O_CREAT));
        let hold = |mode, range| pod.on(0, || held.set_range(&file, mode, range).expect("lock"));
        let finds = |mode, range: std::ops::Range<i64>, expected| {
            let seen = asked.obstacle(&file, mode, range.clone());
            same(
                seen,
                expected,
                format_args!("F_GETLK of {mode:?} {range:?}"),
            );
        };

        hold(Exclusive, 100..200);
        hold(Exclusive, 200..300);
        pod.all(|| {
            finds(Shared, 299..400, Some((Exclusive, 100..300)));
            finds(Exclusive, 0..100, None);
            fails(
                asked.set_range(&file, Shared, 0..101),
                EAGAIN,
                "an overlap of one byte",
            );
            Kind::Flock
                .set(&file, Shared)
                .expect("flock beside a range lock");
        });

        hold(Unlocked, 150..160);
        hold(Shared, 250..300);
        pod.all(|| {
            finds(Shared, 140..160, Some((Exclusive, 100..150)));
            finds(Shared, 150..161, Some((Exclusive, 160..250)));
            finds(Exclusive, 260..270, Some((Shared, 250..300)));
            finds(Shared, 260..270, None);
        });
        pod.on(1, || {
            asked.set_range(&file, Exclusive, 150..160).expect("a gap")
        });
        pod.on(0, || {
            fails(
                held.set(&file, Exclusive),
                EAGAIN,
                "a lock over a peer's range",
            )
        });
    }
}

/// Two nodes each wait for the other's lock. Whichever comes second is refused, and the other goes on.
pub fn deadlock(pod: Pod) {
    let [first, second] =
        ["first", "second"].map(|name| pod.all(|| files::open_with(name, libc::O_CREAT)));
    let pair = [(&first, &second), (&second, &first)]
        .get(pod.node)
        .copied();
    pod.all(|| pair.map(|(own, _)| Kind::Posix.set(own, Exclusive).expect("a free lock")));
    pod.all(|| {
        let Some((own, other)) = pair else { return };
        if let refusal @ Err(_) = Kind::Posix.wait(other, Exclusive) {
            fails(refusal, libc::EDEADLK, "a wait that closes a circle");
            files::write(&first, pod.node, b"!");
            Kind::Posix.set(own, Unlocked).expect("unlock");
        }
    });
    let refused = files::read(&first, 0, 2)
        .into_iter()
        .filter(|&mark| mark == b'!');
    same(refused.count(), 1, "the waits that were refused");
}
