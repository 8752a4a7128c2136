//! Shows that a long build is getting on. A short one shows nothing.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

/// How long a build stays silent where there is no terminal, and the least time between two lines.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Progress {
    spinner: Option<ProgressBar>,
    last_line: Instant,
    last_words: String,
}

impl Progress {
    pub fn new() -> Self {
        Self {
            spinner: None,
            last_line: Instant::now(),
            last_words: String::new(),
        }
    }

    /// Says what the build is doing now.
    pub fn step(&mut self, what: &str) {
        if std::io::stderr().is_terminal() {
            let spinner = self.spinner.get_or_insert_with(spinner);
            spinner.set_message(what.to_owned());
        } else if self.last_line.elapsed() >= PATIENCE && what != self.last_words {
            eprintln!("stacklet: {what}");
            (self.last_line, self.last_words) = (Instant::now(), what.to_owned());
        }
    }

    /// Prints to standard error, above the spinner.
    pub fn print(&self, text: &str) {
        match &self.spinner {
            Some(spinner) => spinner.suspend(|| eprint!("{text}")),
            None => eprint!("{text}"),
        }
    }
}

fn spinner() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}");
    let spinner = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(spinner) = &self.spinner {
            spinner.finish_and_clear();
        }
    }
}
