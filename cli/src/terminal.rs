//! Handing the user's terminal over to a node.

use std::io;

use cxlpod_vmm::Terminal;
use rustix::stdio::stdin;
use rustix::termios::{OptionalActions, Termios, isatty, tcgetattr, tcgetwinsize, tcsetattr};
use signal_hook::consts::SIGWINCH;
use signal_hook::iterator::Signals;

/// While this lives, every key goes to the node, Ctrl-C too.
pub struct RawMode(Termios);

impl RawMode {
    /// Gives none if standard input is not a terminal.
    pub fn enter() -> io::Result<Option<Self>> {
        if !isatty(stdin()) {
            return Ok(None);
        }
        let before = tcgetattr(stdin())?;
        let mut raw = before.clone();
        raw.make_raw();
        tcsetattr(stdin(), OptionalActions::Drain, &raw)?;
        Ok(Some(Self(before)))
    }

    /// A terminal like the user's, which follows its size from now on.
    pub fn terminal(&self) -> io::Result<Terminal> {
        let mut resizes = Signals::new([SIGWINCH])?;
        let size = || tcgetwinsize(stdin()).map_or((24, 80), |size| (size.ws_row, size.ws_col));
        let (rows, columns) = size();
        let kind = std::env::var_os("TERM").unwrap_or_else(|| "vt100".into());
        let terminal = Terminal::new(kind, rows, columns);
        let follower = terminal.clone();
        std::thread::spawn(move || {
            for _ in &mut resizes {
                let (rows, columns) = size();
                follower.resize(rows, columns);
            }
        });
        Ok(terminal)
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // The terminal may have been closed.
        let _ = tcsetattr(stdin(), OptionalActions::Drain, &self.0);
    }
}
