//! The way up from a folder that a peer has moved.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs};

use crate::check::{holds, same};
use crate::files;
use crate::pod::Pod;

pub fn after_a_move(pod: Pod) {
    let home = env::current_dir().expect("getcwd");
    pod.on(0, || {
        for folder in ["old", "old/up", "old/up/d", "new", "new/other"] {
            fs::create_dir(folder).expect("mkdir");
            files::put(format!("{folder}/label"), folder);
        }
    });
    let rename = |from, to| fs::rename(home.join(from), home.join(to)).expect("rename");
    env::set_current_dir("old/up/d").expect("chdir");
    let all_are_in = |path, labels| pod.all(|| is_in(&home.join(path), labels));

    all_are_in("old/up/d", [("..", "old/up"), ("../..", "old")]);
    pod.on(0, || rename("old/up/d", "new/other/d"));
    all_are_in("new/other/d", [("..", "new/other"), ("../..", "new")]);
    pod.on(0, || rename("new/other", "old/other"));
    all_are_in("old/other/d", [("../..", "old"), ("..", "new/other")]);

    // With the former parent gone, and under another name.
    pod.on(1, || {
        rename("old/other/d", "old/up/e");
        fs::remove_dir_all(home.join("old/other")).expect("remove a folder");
    });
    all_are_in("old/up/e", [("../..", "old"), ("..", "old/up")]);
}

/// Takes the ways up before it uses the new path, which would refresh them.
#[track_caller]
fn is_in(path: &Path, labels: [(&str, &str); 2]) {
    let inode = |path: &Path| fs::metadata(path).expect("stat").ino();
    let parent = inode(Path::new(labels[0].0));
    for (way, label) in labels {
        holds(&format!("{way}/label"), label);
    }
    same(&*env::current_dir().expect("getcwd"), path, "getcwd");
    same(parent, inode(&path.join(labels[0].0)), labels[0].0);
}
