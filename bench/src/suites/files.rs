//! The `files` suite: everyday programs on a tree of small files.
//!
//! The baselines have no coherence. So the tree does not change between its unpacking and its
//! removal, and no node reads what another has built.

use std::ops::Range;
use std::{fs, io};

use super::tree::{self, PARTS, Tree};
use crate::data::Data;
use crate::error::{Error, Result};
use crate::rig::{Rig, WORKLOAD, numbers};
use crate::stage::Stage;
use crate::tools::{GIT, MAKE, TAR, Tool};
use crate::units::MIB;

pub const NODES: usize = PARTS;

/// What each script can use. `$files` is the number of files in the tree.
const VARIABLES: &str = "tree=$top/tree out=$top/built-by-$CXLPOD_NODE
    export GIT_DIR=$top/repository GIT_WORK_TREE=$tree GIT_OPTIONAL_LOCKS=0
    export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1";

/// One timed command. Its time is that of the slowest node.
pub struct Step {
    pub case: &'static str,
    tools: &'static [Tool],
    nodes: Range<usize>,
    /// A script that runs first, on every node.
    prepare: &'static str,
    /// A program and its arguments. What it prints goes to `$output`.
    command: &'static str,
    /// A script that fails unless the command has done its work.
    check: &'static str,
}

const STATUS: Step = Step {
    case: "git status, on the node that unpacked",
    tools: &[GIT],
    nodes: 0..1,
    prepare: "git --version",
    command: "git status --porcelain",
    check: "cmp $output /dev/null",
};

const FIND: Step = Step {
    case: "find, on a peer for the first time",
    tools: &[],
    nodes: 1..2,
    prepare: "find --version",
    command: "find $tree -type f",
    check: "[ $(sort -u $output | wc -l) = $files ]",
};

/// In their order. Each `--version` loads a program, which is no part of what is measured.
pub const STEPS: [Step; 7] = [
    Step {
        case: "unpack with tar",
        tools: &[],
        nodes: 0..1,
        prepare: "tar -tf files.tar; [ $CXLPOD_NODE != 0 ] || mkdir $tree",
        command: "tar -xf files.tar --no-same-owner --no-same-permissions -C $tree",
        // Those of the other steps cover every file.
        check: "[ -s $tree/include/0.h ]",
    },
    STATUS,
    Step {
        case: "git status, on a peer for the first time",
        nodes: 2..3,
        ..STATUS
    },
    FIND,
    Step {
        case: "find, again",
        ..FIND
    },
    Step {
        case: "build with make, on 4 nodes",
        tools: &[MAKE],
        nodes: 0..NODES,
        prepare: "make --version; cat files.mk; mkdir --version",
        command: "make -rsf files.mk TREE=$tree PART=$CXLPOD_NODE OUT=$out",
        check: "cmp $out/program program-$CXLPOD_NODE; rm -r $out",
    },
    Step {
        case: "rm -r of files that a peer has cached",
        tools: &[],
        nodes: 0..1,
        prepare: "rm --version; [ $CXLPOD_NODE != 1 ] || find $tree -type f -exec cat {} +",
        command: "rm -r $tree",
        check: "[ ! -e $tree ]",
    },
];

fn count(quick: bool) -> usize {
    if quick { 200 } else { 1000 }
}

pub fn fill(data: &Data, quick: bool) -> io::Result<()> {
    let (tree, folder) = (Tree::new(count(quick)), data.folder());
    let (root, top) = (tempfile::tempdir_in(&folder)?, data.store().join("files"));
    fs::create_dir(&top)?;
    tree.write(root.path())?;
    tree::pack(root.path(), &folder.join("files.tar"))?;
    tree::commit(root.path(), &top.join("repository"))?;
    fs::write(folder.join("files.mk"), include_str!("files.mk"))?;
    (0..PARTS)
        .try_for_each(|part| fs::write(folder.join(format!("program-{part}")), tree.program(part)))
}

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    if !stage.has("the files suite", &[TAR]) {
        return Ok(());
    }
    let rig = stage.boot()?;
    rig.touch_memory(32 * MIB)?;
    for step in STEPS {
        if stage.has(step.case, step.tools) {
            step.measure(stage, &rig)?;
        }
    }
    rig.shut_down()
}

impl Step {
    fn measure(&self, stage: &mut Stage<'_>, rig: &Rig) -> Result<()> {
        let files = count(stage.options.quick);
        let sh = |nodes: &Range<usize>, script: &str| {
            let place = format!("top=/dpc/files output=/tmp/output files={files}");
            rig.sh_on(nodes.clone(), &format!("{place}\n{VARIABLES}\n{script}"))
        };
        sh(&(0..NODES), &format!("exec > /dev/null; {}", self.prepare))?;
        let timed = format!("exec {WORKLOAD} time \"{}\" $output", self.command);
        let text = stage.counting(rig, self.case, || sh(&self.nodes, &timed))?;
        sh(&self.nodes, self.check)?;
        let times = numbers(&text).filter(|times| times.len() == self.nodes.len());
        let times = times.ok_or_else(|| Error::Workload(format!("`{timed}` printed {text:?}")))?;
        let slowest = times.into_iter().fold(0.0, f64::max);
        stage.record(self.case, "time", "ms", slowest * 1e3);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::tools;

    #[test]
    fn every_step_passes_its_check_on_a_local_disk() {
        let data = Data::prepare(|data| fill(data, true)).unwrap();
        let sh = |nodes: &Range<usize>, script: &str| {
            for node in nodes.clone() {
                let mut sh = Command::new("sh");
                sh.args(["-ec", &format!("{VARIABLES}\n{script}")]);
                sh.env("CXLPOD_NODE", node.to_string()).env("files", "200");
                sh.env("top", "../store/files").env("output", "output");
                sh.env_remove("MAKEFLAGS").current_dir(data.folder());
                tools::run(&mut sh).unwrap_or_else(|error| panic!("{script}: {error}"));
            }
        };
        for step in STEPS {
            sh(&(0..NODES), step.prepare);
            sh(&step.nodes, &format!("{} > $output", step.command));
            sh(&step.nodes, step.check);
        }
        // The next trial finds the store as this one did.
        let left = fs::read_dir(data.store().join("files")).unwrap();
        let left = Vec::from_iter(left.map(|entry| entry.unwrap().file_name()));
        assert_eq!(left, ["repository"]);
    }
}
