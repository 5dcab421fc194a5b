//! Running named cases, each in a folder of its own.

use std::path::{self, Path};
use std::{env, fs};

use crate::pod::Pod;

/// A name, and what all nodes do together. Nodes 0 and 1 have the main parts.
pub type Case<'a> = (&'a str, &'a dyn Fn(Pod));

/// Runs the cases that `names` picks, or all. Each has the emptied `dir/NAME` as its current folder.
pub fn run(pod: Pod, dir: &Path, cases: &[Case], names: &[&str]) {
    if pod.nodes < 2 {
        crate::usage("this command needs at least 2 nodes");
    }
    let known: Vec<&str> = cases.iter().map(|case| case.0).collect();
    if let Some(name) = names.iter().find(|name| !known.contains(name)) {
        crate::usage(&format!("no case {name:?} among: {}", known.join(" ")));
    }

    let dir = path::absolute(dir).expect("find the folder");
    for (name, case) in cases {
        if !names.is_empty() && !names.contains(name) {
            continue;
        }
        let folder = dir.join(name);
        pod.on(0, || {
            if folder.exists() {
                fs::remove_dir_all(&folder).expect("remove an earlier run's folder");
            }
            fs::create_dir_all(&folder).expect("mkdir");
        });
        env::set_current_dir(&folder).expect("chdir");
        pod.all(|| case(pod));
        if pod.node == 0 {
            println!("{name}");
        }
    }
}
