//! `NO_PROXY`, with the meaning that it has for kubectl.

use std::net::IpAddr;

use ipnet::IpNet;

/// Whether `host` is reached without the environment's proxy. An entry of `list` that makes no sense matches nothing.
pub fn exempts(list: &str, host: &str, port: u16) -> bool {
    let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
    let address = parse_ip(&host);
    if host == "localhost" || address.is_some_and(|address| address.is_loopback()) {
        return true;
    }
    list.to_ascii_lowercase().split(',').map(str::trim).any(|entry| {
        if entry == "*" {
            return true;
        }
        let (pattern, only_port) = split_port(entry);
        if only_port.is_some_and(|only_port| only_port != port.to_string()) {
            return false;
        }
        match address {
            Some(address) => covers_address(pattern, address),
            None => covers_name(pattern, &host),
        }
    })
}

fn parse_ip(text: &str) -> Option<IpAddr> {
    text.parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

/// An IPv6 address has a port only if it is in brackets.
fn split_port(entry: &str) -> (&str, Option<&str>) {
    if let Some((address, port)) = entry.strip_prefix('[').and_then(|rest| rest.split_once("]:")) {
        return (address, Some(port));
    }
    match entry.split_once(':') {
        Some((host, port)) if !port.contains(':') => (host, Some(port)),
        _ => (entry, None),
    }
}

fn covers_address(pattern: &str, address: IpAddr) -> bool {
    match pattern.parse::<IpNet>() {
        Ok(network) => network.contains(&address),
        Err(_) => parse_ip(pattern) == Some(address),
    }
}

/// `example.com` covers itself and the names below it. `.example.com` and `*.example.com` cover only those below.
fn covers_name(pattern: &str, name: &str) -> bool {
    match pattern.strip_prefix("*.").or(pattern.strip_prefix('.')) {
        Some(parent) => name.ends_with(&format!(".{parent}")),
        None => !pattern.is_empty() && (name == pattern || name.ends_with(&format!(".{pattern}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_and_what_the_list_covers_are_exempt() {
        for (list, host) in [
            ("", "localhost"),
            ("", "127.8.0.1"),
            ("", "[::1]"),
            ("a.test, *", "10.0.0.1"),
            ("Corp.Test", "corp.test"),
            ("corp.test:6443", "API.corp.test"),
            (".corp.test", "api.corp.test"),
            ("*.corp.test", "api.corp.test"),
            ("<local>,,10.0.0.0/33, 10.96.0.1/12", "10.100.0.1"),
            ("10.0.0.1:6443", "10.0.0.1"),
            ("fd00::/8", "[fd00::1]"),
            ("fd00:0::1", "[fd00::1]"),
            ("[fd00::1]:6443", "[fd00::1]"),
        ] {
            assert!(exempts(list, host, 6443), "{list} {host}");
        }
    }

    #[test]
    fn nothing_else_is() {
        for (list, host) in [
            ("", "corp.test."),
            (".corp.test", "corp.test"),
            ("corp.test", "notcorp.test"),
            ("corp.test:443", "corp.test"),
            ("a.test b.test", "b.test"),
            ("0.1,10.*", "10.0.0.1"),
            ("10.0.0.0/24", "10.0.1.1"),
            ("[fd00::1]:443", "[fd00::1]"),
        ] {
            assert!(!exempts(list, host, 6443), "{list} {host}");
        }
    }
}
