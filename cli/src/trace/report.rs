//! The HTML report. It has no scripts and loads nothing, and all text in it passes through [`Text`].

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Write};

use super::{Event, Kind, Recording, place};
use crate::symbols::Symbols;

const MOST_THREADS: usize = 24;
const MOST_SITES: usize = 15;
/// The size of a chart, in its own units.
const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;
const MARGIN: f64 = 4.0;

/// Displays as HTML text.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ if c.is_control() => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(c),
        })
    }
}

pub(super) fn render(recording: &Recording, program: &str, symbols: &Symbols<'_>) -> String {
    let (kept, dropped) = (recording.events.len(), recording.dropped());
    let splits: u64 = recording.sites.values().sum();
    let sample = match dropped {
        0 => format!("All {kept} events were kept."),
        _ => format!(
            "{kept} events were kept and {dropped} dropped, so the charts show an even sample."
        ),
    };
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{program}: Stacklet report</title><style>{style}</style></head>
<body><h1>Stacks of <bdi>{program}</bdi></h1><p>{splits} splits. {sample}</p>
<h2>Threads</h2>{threads}
<h2>Hottest split sites</h2>{sites}
</body></html>
"#,
        program = Text(program),
        style = include_str!("report.css"),
        threads = threads(recording),
        sites = sites(recording, symbols),
    )
}

fn threads(recording: &Recording) -> String {
    let mut by_thread: BTreeMap<u64, Vec<&Event>> = BTreeMap::new();
    for event in recording
        .events
        .iter()
        .filter(|event| event.measures_stack())
    {
        by_thread.entry(event.thread).or_default().push(event);
    }
    let mut grown: Vec<_> = by_thread
        .into_iter()
        .filter(|(_, events)| peak(events, |it| it.depth) > 0)
        .collect();
    if grown.is_empty() {
        return "<p>No thread left its first segment.</p>".to_owned();
    }
    grown.sort_by_key(|(_, events)| Reverse(peak(events, |it| it.depth)));

    let start = recording.events.iter().map(Event::start).min().unwrap_or(0);
    let span = recording
        .events
        .iter()
        .map(|it| it.time)
        .max()
        .unwrap_or(0)
        .saturating_sub(start)
        .max(1);
    let mut html = String::from(
        "<p class=\"key\"><span class=\"depth\">depth</span> <span class=\"segments\">segments</span> \
         <span class=\"overflow\">overflow</span> Each chart is scaled to its own peaks.</p>",
    );
    for (thread, events) in grown.iter().take(MOST_THREADS) {
        html += &chart(&recording.thread_name(*thread), events, |time| {
            time.saturating_sub(start) as f64 / span as f64 * WIDTH
        });
    }
    let ticks =
        (0..=4).map(|quarter| format!("<span>{:.1} ms</span>", (span * quarter) as f64 / 4e6));
    html += &format!(
        "<div class=\"thread\"><div></div><div class=\"axis\">{}</div></div>",
        ticks.collect::<String>()
    );
    if grown.len() > MOST_THREADS {
        html += &format!(
            "<p>These are the deepest {MOST_THREADS} of {} threads that grew.</p>",
            grown.len()
        );
    }
    html
}

fn peak(events: &[&Event], measure: fn(&Event) -> u64) -> u64 {
    events.iter().map(|event| measure(event)).max().unwrap_or(0)
}

fn chart(name: &str, events: &[&Event], x: impl Fn(u64) -> f64) -> String {
    // A line that holds each value until the next event, from the floor and back to it.
    let steps = |measure: fn(&Event) -> u64| {
        let most = peak(events, measure).max(1) as f64;
        let mut path = format!("M{:.1} {HEIGHT}", x(events[0].time));
        for event in events {
            let y = HEIGHT - measure(event) as f64 / most * (HEIGHT - MARGIN);
            path += &format!("H{:.1}V{y:.1}", x(event.time));
        }
        path + &format!("V{HEIGHT}")
    };
    let overflows = events.iter().filter(|event| event.kind == Kind::Overflow);
    let marks: String = overflows
        .map(|event| format!("M{:.1} 0V{HEIGHT}", x(event.time)))
        .collect();
    format!(
        r#"
<div class="thread"><div><bdi class="name">{name}</bdi><small>{depth} deep, {segments} segments</small></div>
<svg viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none" role="img" aria-label="stack over time">
<path class="depth" d="{depth_path}"/><path class="segments" d="{segments_path}"/><path class="overflow" d="{marks}"/>
</svg></div>"#,
        name = Text(name),
        depth = bytes(peak(events, |it| it.depth)),
        segments = peak(events, |it| it.segments),
        depth_path = steps(|it| it.depth),
        segments_path = steps(|it| it.segments),
    )
}

fn sites(recording: &Recording, symbols: &Symbols<'_>) -> String {
    let mut by_line: BTreeMap<(String, String), u64> = BTreeMap::new();
    for (&pc, splits) in &recording.sites {
        *by_line.entry(place(symbols, pc)).or_default() += splits;
    }
    let mut by_line: Vec<_> = by_line.into_iter().collect();
    by_line.sort_by_key(|(_, splits)| Reverse(*splits));
    let Some(&(_, most)) = by_line.first() else {
        return "<p>Nothing split.</p>".to_owned();
    };
    let rows = by_line
        .iter()
        .take(MOST_SITES)
        .map(|((function, source), splits)| {
            let (function, source) = (Text(function), Text(source));
            format!(
                "\n<tr><td>{splits}</td><td><meter value=\"{splits}\" max=\"{most}\"></meter></td>\
             <td><code>{function}</code></td><td><code>{source}</code></td></tr>"
            )
        });
    format!(
        "<table><tr><th>Splits</th><th></th><th>Function</th><th>Source</th></tr>{}</table>",
        rows.collect::<String>()
    )
}

fn bytes(count: u64) -> String {
    match count {
        0..0x400 => format!("{count} B"),
        0x400..0x10_0000 => format!("{:.1} KiB", count as f64 / 1024.0),
        _ => format!("{:.1} MiB", count as f64 / 1_048_576.0),
    }
}
