//! The two kinds of picture. All their text is our own, and has nothing that XML would mind.

use crate::sample::number;

const WIDTH: f64 = 680.0;
const OURS: &str = "#0969da";
const THEIRS: &str = "#8c959f";
const SERIES: [&str; 6] = [OURS, "#bc4c00", "#1a7f37", "#8250df", THEIRS, "#bf3989"];

fn picture(title: &str, height: f64, body: &str) -> String {
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='22' font-weight='bold'>{title}</text>\n{body}</svg>\n"
    )
}

fn text(x: f64, y: f64, anchor: &str, fill: &str, words: &str) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{fill}'>{words}</text>\n")
}

/// A bar for each label. The first `ours` of them are Stacklet's.
pub fn bars(title: &str, ours: usize, bars: &[(&str, f64)]) -> String {
    let (left, top, pitch) = (230.0, 38.0, 26.0);
    let longest = bars
        .iter()
        .map(|bar| bar.1)
        .fold(f64::MIN_POSITIVE, f64::max);
    let mut body = String::new();
    for (index, &(label, value)) in bars.iter().enumerate() {
        let y = top + pitch * index as f64;
        let length = (value / longest * (WIDTH - left - 70.0)).max(1.0);
        let fill = if index < ours { OURS } else { THEIRS };
        body += &text(left - 8.0, y + 14.0, "end", "black", label);
        body +=
            &format!("<rect x='{left}' y='{y}' width='{length:.0}' height='18' fill='{fill}'/>\n");
        body += &text(
            left + length + 6.0,
            y + 14.0,
            "start",
            "black",
            &number(value),
        );
    }
    picture(title, top + pitch * bars.len() as f64 + 6.0, &body)
}

/// A line for each series, whose points are in the order of their x.
pub fn lines(title: &str, x_label: &str, series: &[(&str, Vec<(f64, f64)>)]) -> String {
    let (left, right, top, bottom) = (50.0, WIDTH - 160.0, 44.0, 240.0);
    let points = || series.iter().flat_map(|(_, points)| points);
    let widest = points().map(|point| point.0).fold(1.0, f64::max);
    let least = points().map(|point| point.1).fold(1.0, f64::min);
    let most = points().map(|point| point.1).fold(1.1, f64::max);
    let steps = [0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0];
    let step = steps
        .into_iter()
        .find(|step| (most - least) / step <= 8.0)
        .unwrap_or(100.0);
    let (lowest, highest) = ((least / step).floor(), (most / step).ceil());
    let x = |value: f64| left + value / widest * (right - left);
    let y = |value: f64| bottom - (value / step - lowest) / (highest - lowest) * (bottom - top);

    let mut body = text(
        (left + right) / 2.0,
        bottom + 40.0,
        "middle",
        "black",
        x_label,
    );
    for level in (lowest as u32..=highest as u32).map(|steps| f64::from(steps) * step) {
        body += &format!(
            "<path d='M{left} {:.0}H{right}' stroke='#d0d7de'/>\n",
            y(level)
        );
        body += &text(
            left - 8.0,
            y(level) + 4.0,
            "end",
            "black",
            &format!("{level:.*}", if step < 1.0 { 2 } else { 0 }),
        );
    }
    for value in (0..=4).map(|quarter| widest * f64::from(quarter) / 4.0) {
        body += &text(
            x(value),
            bottom + 20.0,
            "middle",
            "black",
            &format!("{value:.0}"),
        );
    }
    for (index, ((name, points), colour)) in series.iter().zip(SERIES).enumerate() {
        let points: Vec<_> = points
            .iter()
            .map(|it| format!("{:.0},{:.0}", x(it.0), y(it.1)))
            .collect();
        let points = points.join(" ");
        body += &format!(
            "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>\n"
        );
        body += &text(
            right + 12.0,
            top + 20.0 * index as f64 + 4.0,
            "start",
            colour,
            name,
        );
    }
    picture(title, bottom + 52.0, &body)
}
