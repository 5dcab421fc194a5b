//! Progress on stderr: a bar on a terminal, an occasional line elsewhere.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const REDRAW: Duration = Duration::from_millis(200);

/// One long step. It leaves the terminal when dropped.
pub(crate) struct Progress {
    bar: ProgressBar,
}

impl Progress {
    /// A step of unknown length.
    pub fn spinner(step: &str) -> Self {
        let template = "cxlpod: {msg} {spinner} {elapsed}";
        Self::show(ProgressBar::new_spinner(), step, template)
    }

    /// A step of about `length` units.
    pub fn bar(step: &str, length: u64) -> Self {
        let template = "cxlpod: {msg} {wide_bar} {percent:>2}% {elapsed_precise}";
        Self::show(ProgressBar::new(length), step, template)
    }

    fn show(bar: ProgressBar, step: &str, template: &str) -> Self {
        let bar = bar
            .with_style(ProgressStyle::with_template(template).expect("a valid template"))
            .with_message(step.to_owned())
            .with_finish(ProgressFinish::AndClear);
        if bar.is_hidden() {
            eprintln!("cxlpod: {step}");
        } else {
            bar.enable_steady_tick(REDRAW);
        }
        Self { bar }
    }

    /// Counts one unit. The length is an estimate, so the count stops short of it.
    pub fn advance(&self) {
        let (done, length) = (self.bar.position(), self.bar.length().unwrap_or(0));
        if done + 1 >= length {
            return;
        }
        self.bar.inc(1);
        let tenths = (done + 1) * 10 / length;
        if self.bar.is_hidden() && tenths > done * 10 / length {
            eprintln!("cxlpod: {}: {tenths}0%", self.bar.message());
        }
    }
}
