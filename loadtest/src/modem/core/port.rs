//! The modem's output, in the format that `E`, `Q` and `V` select.
//!
//! Drivers count lines, so the place of every line end matters.

use std::fmt::Display;

/// The settings that `&W` stores, `Z` restores and `&F` resets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub echo: bool,
    pub quiet: bool,
    pub verbose: bool,
    pub ring_indication: bool,
    /// The arguments of `+CIER`: whether to report at all, then signal, service and antenna.
    pub indicators: [bool; 4],
}

impl Settings {
    pub(super) fn factory(ring_indication: bool) -> Self {
        Self { echo: true, quiet: false, verbose: true, ring_indication, indicators: [false; 4] }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Port {
    pub settings: Settings,
    pub output: Vec<u8>,
}

impl Port {
    pub(super) fn echo(&mut self, byte: u8) {
        self.output.extend(self.settings.echo.then_some(byte));
    }

    pub(super) fn line(&mut self, text: impl Display) {
        if self.settings.verbose {
            self.output.extend(b"\r\n");
        }
        self.output.extend(format!("{text}\r\n").bytes());
    }

    pub(super) fn result(&mut self, word: &str, code: u8) {
        match self.settings {
            Settings { quiet: true, .. } => {}
            Settings { verbose: true, .. } => self.line(word),
            _ => self.output.extend(format!("{code}\r").bytes()),
        }
    }

    pub(super) fn ok(&mut self) {
        self.result("OK", 0);
    }

    pub(super) fn error(&mut self) {
        self.result("ERROR", 4);
    }
}
