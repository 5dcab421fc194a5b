//! All nodes go for one name at the same time.

use std::os::unix::fs::symlink;
use std::{fs, io};

use crate::check::{absent, fails, same, same_bytes};
use crate::noise::Noise;
use crate::pod::Pod;
use crate::{PAGE, files, sys};

const ROUNDS: usize = 10;

/// A name that is renamed over always leads to one whole file.
pub fn rename_over(pod: Pod) {
    let version = |seed: u64| [&seed.to_le_bytes()[..], &Noise::new(seed).bytes(PAGE)].concat();
    let draft = format!("draft-{}", pod.node);
    pod.on(0, || files::put("current", version(0)));
    for round in 1..=3 * ROUNDS {
        // So that no node can finish before another starts.
        if round % 5 == 0 {
            pod.barrier();
        }
        files::put(&draft, version((round * pod.nodes + pod.node) as u64));
        fs::rename(&draft, "current").expect("rename");
        for _ in 0..4 {
            let seen = fs::read("current").expect("the name should always exist");
            let seed = seen
                .first_chunk()
                .map_or(0, |&seed| u64::from_le_bytes(seed));
            same_bytes(
                &seen,
                &version(seed),
                0,
                "a file that was renamed into place",
            );
            let replaced =
                seed as usize % pod.nodes == pod.node && seed as usize / pod.nodes < round;
            assert!(
                !replaced,
                "expected round {round} or a peer's file, saw version {seed}"
            );
        }
    }
}

pub fn exclusive(pod: Pod) {
    let own = format!("own-{}", pod.node);
    one_winner(pod, "O_EXCL", |name| {
        files::try_open(name, libc::O_CREAT | libc::O_EXCL).map(drop)
    });
    one_winner(pod, "mkdir", |name| fs::create_dir(name));
    one_winner(pod, "symlink", |name| symlink(&own, name));
    one_winner(pod, "RENAME_NOREPLACE", |name| {
        files::put(&own, "");
        sys::rename(&own, name, libc::RENAME_NOREPLACE)
    });
}

fn one_winner(pod: Pod, what: &str, attempt: impl Fn(&str) -> io::Result<()>) {
    let scores = files::open_with(format!("{what}-scores"), libc::O_CREAT);
    let mut wins = [0; ROUNDS];
    for (round, won) in wins.iter_mut().enumerate() {
        let name = format!("{what}-{round}");
        // Every other round starts with the name cached as absent.
        if round % 2 == 0 {
            absent(&name);
        }
        pod.barrier();
        match attempt(&name) {
            Ok(()) => *won = 1,
            loss => fails(loss, libc::EEXIST, &name),
        }
    }
    pod.all(|| files::write(&scores, pod.node * ROUNDS, &wins));

    let scores = files::read(&scores, 0, pod.nodes * ROUNDS);
    for round in 0..ROUNDS {
        let winners: u8 = scores.iter().skip(round).step_by(ROUNDS).sum();
        same(winners, 1, format_args!("winners of {what}-{round}"));
    }
}

/// Without `O_EXCL` nobody fails, and all get the same file.
pub fn create(pod: Pod) {
    let names: Vec<String> = (0..2 * ROUNDS)
        .map(|round| format!("file-{round}"))
        .collect();
    names.iter().step_by(2).for_each(|name| absent(name));
    for name in &names {
        pod.barrier();
        files::write(
            &files::open_with(name, libc::O_CREAT),
            pod.node,
            &[pod.node as u8 + 1],
        );
    }
    pod.barrier();
    let expected: Vec<u8> = (1..=pod.nodes as u8).collect();
    for name in &names {
        same_bytes(&fs::read(name).expect("read"), &expected, 0, name);
    }
}
