// SPDX-License-Identifier: GPL-2.0

//! Numbers and untrusted names as text for people.

use crate::uapi::PAGE_BYTES;

/// `name` with all that could steer a terminal, or hide in it, spelt as an escape.
pub fn printable(name: &str) -> String {
    let mut text = String::with_capacity(name.len());
    for c in name.chars() {
        match c {
            '\'' | '"' | '\\' => text.push(c),
            _ => text.extend(c.escape_debug()),
        }
    }
    text
}

/// `name` as HTML text or as the value of a quoted attribute.
pub fn html(name: &str) -> String {
    let text = printable(name).replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

pub fn bytes(count: u64) -> String {
    let mut value = count as f64;
    let mut units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"].as_slice();
    while value >= 1024.0 {
        value /= 1024.0;
        units = &units[1..];
    }
    let decimals = usize::from(count >= 1 << 20);
    format!("{value:.decimals$} {}", units[0])
}

pub fn signed_bytes(count: i64) -> String {
    format!("{}{}", if count < 0 { "-" } else { "" }, bytes(count.unsigned_abs()))
}

pub fn pages(count: u64) -> String {
    bytes(count.saturating_mul(PAGE_BYTES))
}

/// A time as `90 ms`, `12.5 s` or `1 h 02 min`.
pub fn duration_ms(ms: u64) -> String {
    match ms / 1000 {
        0 => format!("{ms} ms"),
        1..120 => format!("{:.1} s", ms as f64 / 1000.0),
        s @ 120..3600 => format!("{} min {:02} s", s / 60, s % 60),
        s => format!("{} h {:02} min", s / 3600, s / 60 % 60),
    }
}

/// The same for a time that may be negative, or below 10 ms.
pub fn seconds(time: f64) -> String {
    let (sign, ms) = (if time <= -5e-5 { "-" } else { "" }, time.abs() * 1e3);
    if ms < 9.95 {
        return format!("{sign}{ms:.1} ms");
    }
    format!("{sign}{}", duration_ms(ms.round() as u64))
}

/// Indented JSON that is also safe on a terminal: serde leaves DEL and the C1 controls raw.
pub fn json(value: &impl serde::Serialize) -> serde_json::Result<String> {
    let mut text = String::new();
    for c in serde_json::to_string_pretty(value)?.chars() {
        if c < '\x7f' {
            text.push(c);
        } else {
            text.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    Ok(text)
}
