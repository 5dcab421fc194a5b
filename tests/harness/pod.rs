//! A pod that stays up.

use super::{Finished, Process, Sandbox};

/// The sandbox's default pod. It is taken down when this is dropped, if it has not been.
pub struct Up<'a>(&'a Sandbox);

impl Sandbox {
    pub fn up(&self, options: &str) -> Up<'_> {
        let pod = Up(self);
        pod.order(&format!("up --store ../store {options}"))
            .assert_clean();
        pod
    }
}

impl Up<'_> {
    /// Runs `cxlpod` with these arguments.
    pub fn order(&self, arguments: &str) -> Finished {
        Process::start(&mut self.0.cxlpod(arguments)).finish()
    }

    /// Starts `cxlpod exec` of a shell script.
    pub fn start(&self, options: &str, script: &str) -> Process {
        let mut command = self.0.cxlpod(&format!("exec {options} -- sh -ec"));
        Process::start(command.arg(script))
    }

    /// The output of a script that must succeed in silence on stderr.
    #[track_caller]
    pub fn exec(&self, options: &str, script: &str) -> String {
        let finished = self.start(options, script).finish();
        finished.assert_clean();
        finished.text().to_owned()
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_slice(&self.order("status --json").stdout).unwrap()
    }

    pub fn states(&self) -> Vec<String> {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes
            .map(|node| node["state"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn down(self) {
        self.order("down").assert_clean();
        self.0.assert_nothing_is_left();
    }
}

impl Drop for Up<'_> {
    fn drop(&mut self) {
        self.order("down");
    }
}
