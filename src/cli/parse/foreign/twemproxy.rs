//! twemproxy's flags. A line runs as it is, unless it asks for a daemon or for twemproxy's
//! statistics.

use super::getopt::{ForeignFlag, ForeignLine, GivenFlag, option, switch};
use super::translation::{
    FlagEffect, ForeignProgram, NO_DAEMON, TranslatedLine, becomes, differs, host_and_port, needs,
};

pub const FLAGS: &[ForeignFlag] = &[
    option('c', "conf-file"),
    switch('t', "test-conf"),
    option('p', "pid-file"),
    option('o', "output"),
    option('v', "verbose"),
    // Its help gave this spelling before 0.5.
    option('v', "verbosity"),
    option('m', "mbuf-size"),
    option('i', "stats-interval"),
    option('s', "stats-port"),
    option('a', "stats-addr"),
    switch('d', "daemonize"),
    switch('D', "describe-stats"),
];

const MIN_MBUF_SIZE: u64 = 512;
const DEFAULT_STATS_PORT: &str = "22222";

/// `None` if the line is more likely memcached's.
pub fn translate(mut line: ForeignLine, subcommand: Option<&str>) -> Option<TranslatedLine> {
    if !is_twemproxys(&line, subcommand) {
        return None;
    }
    let is_check = subcommand == Some("check");
    let is_test = is_check || line.value('t').is_some();
    if is_test {
        // twemproxy too reads only the file when it tests.
        line.given.retain(|given| given.short == 'c');
        line.rest
            .retain(|words| is_check || is_for_check(&words[0]));
    }
    let opening = if is_test { "check" } else { "proxy" };
    Some(TranslatedLine::new(
        ForeignProgram::Twemproxy,
        &[opening],
        &line,
        |given| effect(given, &line),
    ))
}

fn is_twemproxys(line: &ForeignLine, subcommand: Option<&str>) -> bool {
    // Only `check` takes a word that is no flag.
    let has_unknown_words =
        subcommand != Some("check") && line.rest.iter().any(|words| !words[0].starts_with("--"));
    // Without a subcommand, these flags are as likely to be memcached's.
    let is_shared = |given: &GivenFlag| ["-m", "-d", "-o", "-i"].contains(&given.spelling.as_str());
    let is_ambiguous = subcommand.is_none() && line.given.iter().all(is_shared);
    !has_unknown_words && !is_ambiguous && line.given.iter().all(has_fitting_value)
}

/// Whether `hashmask check` takes this word.
fn is_for_check(word: &str) -> bool {
    !word.starts_with('-') || word.starts_with("--config") || word.starts_with("--skip-redis-pools")
}

/// memcached has numbers where twemproxy has files, and the other way round.
fn has_fitting_value(given: &GivenFlag) -> bool {
    let number = given.value.parse::<u64>().ok();
    match given.short {
        'c' | 'p' | 'a' => number.is_none(),
        'o' => !super::memcached::is_extended_option(&given.value),
        'v' | 'i' | 's' => number.is_some(),
        'm' => number.is_some_and(|size| size >= MIN_MBUF_SIZE),
        _ => true,
    }
}

fn effect(given: &GivenFlag, line: &ForeignLine) -> FlagEffect {
    let value = given.value.as_str();
    match given.short {
        'c' => becomes("--config", value),
        'p' => becomes("--pid-file", value),
        'o' => becomes("--log-file", value),
        // twemproxy's levels are syslog's, and its default is 5.
        'v' => match value.parse().unwrap_or(u64::MAX) {
            0..=3 => becomes("--log-level", "error"),
            4 => becomes("--log-level", "warn"),
            5 | 6 => becomes("--log-level", "info"),
            _ => becomes("--log-level", "debug"),
        },
        'm' => FlagEffect::Needless("buffers size themselves, and --max-item-size limits an item"),
        'i' => FlagEffect::Needless("metrics are current whenever they are read from --admin"),
        's' | 'a' => {
            let port = line.value('s').unwrap_or(DEFAULT_STATS_PORT);
            let address = host_and_port(line.value('a').unwrap_or("127.0.0.1"), port);
            let advice = format!(
                "there is no JSON statistics port: add --admin {address}, and read Prometheus metrics from its /metrics"
            );
            if line.has_own("--admin") {
                FlagEffect::Differs(advice)
            } else {
                needs(&advice, &["--admin", &address])
            }
        }
        'D' => differs("each metric is described where it is served, at /metrics on --admin"),
        _ => differs(NO_DAEMON),
    }
}
