//! What the operator writes, this program reads back equal.

use std::time::Duration;

use proptest::collection::{btree_map, vec};
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;
use zklock_contract::injected::{self, Sidecar, Wrapper};
use zklock_contract::kubelet::Exec;
use zklock_contract::probes::Probes;
use zklock_contract::run::{PlatformCommand, SocketFlag};
use zklock_contract::serve::HealthCheck;
use zklock_service::log::Format;

use super::*;

/// It may look like a flag, and hold what JSON, a shell or Kubernetes would treat specially.
const TEXT: &str = "(--)?[a-z=$\"' ]{1,6}";

fn duration() -> impl Strategy<Value = Duration> {
    prop_oneof![(1..100u64).prop_map(Duration::from_secs), (1..9_000_000u64).prop_map(Duration::from_millis)]
}

prop_compose! {
    fn any_serve()(
        (servers, namespace, name, uid, lock) in (TEXT, TEXT, TEXT, of(TEXT), TEXT),
        (pod_label, memory_limit, cpu_limit) in (of(TEXT), any::<Option<u64>>(), any::<Option<u64>>()),
        (access, takeover) in (select(vec!["read", "write"]), any::<Option<bool>>()),
        (on_demand, attached, always, await_ready) in any::<(bool, bool, bool, bool)>(),
        health in of((duration(), duration(), 1..5u32)),
        (containers, address) in (vec(TEXT, 0..3), of(select(vec!["10.0.0.1", "fd00::1"]))),
        listen in of(select(vec!["[::]:19411", "[::1]:1", "0.0.0.0:2"])),
        log_format in select(vec![Format::Json, Format::Text]),
    ) -> Serve {
        let (attached, usual) = (attached && !on_demand, HealthCheck::default());
        let health = health.filter(|_| !on_demand).map(|(start, timeout, failures)| HealthCheck {
            url: Some("http://localhost:8080/a?b=c".into()),
            start: if attached { start } else { usual.start },
            timeout,
            failures,
        });
        Serve {
            uid,
            lock: Some(lock),
            pod_label,
            access: access.into(),
            on_demand,
            attached,
            always: always && !attached && !on_demand,
            takeover,
            containers: if attached { containers } else { vec![] },
            address: address.map(|address| address.parse().unwrap()),
            await_ready: await_ready && attached,
            health: health.unwrap_or(usual),
            listen: listen.map(|address| address.parse().unwrap()),
            memory_limit,
            cpu_limit,
            log_format,
            ..Serve::in_pod(servers, namespace, name)
        }
    }
}

prop_compose! {
    fn any_run()(
        (locks, keys, command) in (vec(TEXT, 0..3), vec(TEXT, 0..3), vec(TEXT, 1..4)),
        access in of("read|write"),
        (timeout, grace) in (of(duration()), of(duration())),
        stop_signal in of("SIGQUIT|15"),
        platform_commands in of(btree_map(
            TEXT,
            (of(vec(TEXT, 0..3)), of(TEXT)).prop_map(|(command, stop_signal)| PlatformCommand { command, stop_signal }),
            0..3,
        )),
        (rejoin, probes, pid_1, quiet) in any::<(bool, bool, bool, bool)>(),
        (forward, container, reset_files) in (vec(1..=u16::MAX, 0..3), of(TEXT), any::<bool>()),
        socket in of(TEXT),
    ) -> Run {
        let is_declared = locks.is_empty() && keys.is_empty();
        let forward = if rejoin && is_declared { forward } else { vec![] };
        let (container, reset_files) = (container.filter(|_| is_declared), reset_files && rejoin);
        let sidecar = socket.map(|path| SocketFlag { socket: path.into() }).unwrap_or_default();
        let command = command.into_iter().map(Into::into).collect();
        Run {
            locks, keys, access, timeout, rejoin, grace, stop_signal, platform_commands, probes, pid_1, quiet, sidecar,
            command, forward, container, reset_files,
        }
    }
}

proptest! {
    #[test]
    fn the_sidecars_arguments_are_read_back(written in any_serve()) {
        let args = written.arguments();
        let Command::Serve(read) = Command::try_parse_from([&["zklock".into()], &args[..]].concat())? else { panic!() };
        prop_assert_eq!(format!("{read:?}"), format!("{written:?}"));

        let Serve { on_demand, attached, await_ready, .. } = written;
        let (servers, lock) = (Some(written.zookeeper.servers.as_str()), written.lock.as_deref());
        let told = Sidecar { servers, lock, on_demand, attached, await_ready, installs: true };
        prop_assert_eq!(Sidecar::read(&args), told);
    }

    #[test]
    fn the_wrappers_arguments_are_read_back(written in any_run()) {
        let line = written.command_line();
        let Command::Run(read) = Command::try_parse_from(&line)? else { panic!() };
        prop_assert_eq!(&*read, &written);

        let command = &line[line.len() - written.command.len()..];
        let platform_commands = written.platform_commands.clone().unwrap_or_default();
        let told = Wrapper { rejoin: written.rejoin, forward: written.forward.clone(), platform_commands, command };
        prop_assert_eq!(Wrapper::read(&line), Some(told));
        prop_assert_eq!(injected::contains_wrapper(&line), written.grace.is_some());
        prop_assert_eq!(injected::with_probes(&line), Some(Run { probes: true, ..written }.command_line()));
    }
}

#[test]
fn the_kubelets_commands_are_read_as_what_they_stand_for() {
    for (exec, meaning) in [
        (Exec::Healthz, "Status {"),
        (Exec::Held, "promise: Some(0ns)"),
        (Exec::Ready, "promise: Some(0ns), ready: true"),
        (Exec::Startup, "what: Startup"),
        (Exec::Liveness, "what: Liveness"),
        (Exec::Readiness, "what: Readiness"),
        (Exec::PreStop, "what: PreStop"),
    ] {
        let read = match Command::try_parse_from(exec.command()).unwrap() {
            Command::Client(command) => format!("{command:?}"),
            Command::Probe(args) => format!("{args:?}"),
            _ => panic!("{exec:?} is another command"),
        };
        assert!(read.contains(meaning), "{exec:?}: {read}");
    }
}

/// The sidecars of running pods refuse any other field, so the JSON is spelt out.
#[test]
fn probes_are_read_back_and_keep_their_spelling() {
    let probe = |action: &serde_json::Value| {
        json!({
            "action": action, "initialDelaySeconds": 0, "periodSeconds": 2, "timeoutSeconds": 3,
            "successThreshold": 4, "failureThreshold": 5, "terminationGracePeriodSeconds": 6,
        })
    };
    let (exec, headers) = (json!({"exec": {"command": ["echo", "$(A)"]}}), json!([{"name": "A", "value": ""}]));
    let get = json!({"httpGet": {"scheme": "HTTPS", "host": "a", "port": "web", "path": "/", "httpHeaders": headers}});
    for spelt in [
        json!({"kubernetes": "1.37", "startupProbe": probe(&exec), "livenessProbe": probe(&get), "postStart": exec}),
        json!({"kubernetes": "1.37", "readinessProbe": probe(&json!({"tcpSocket": {"port": 1}})), "preStop": get}),
        json!({"kubernetes": "1.37", "livenessProbe": probe(&json!({"grpc": {"port": 1, "service": ""}}))}),
        json!({"kubernetes": "1.37", "readinessGraceSeconds": 30, "preStop": {"sleep": {"seconds": 1}}}),
    ] {
        let probes = Probes::parse(&spelt.to_string()).unwrap();
        let written = probes.to_variable();
        assert!(!written.contains('$'), "{written}");
        assert_eq!(Probes::parse(&written).unwrap(), probes);
        assert_eq!(json!(probes), spelt);
    }
}
