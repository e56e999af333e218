//! Living beside a service mesh, whose init containers send all of a pod's traffic through its proxy.

use serde_json::Value;

use crate::admission::inject::{containers, items, sidecar};

struct Mesh {
    proxy: &'static str,
    init_containers: [&'static str; 2],
    /// The annotation that lists the outbound ports which go past the proxy.
    bypass: &'static str,
}

const MESHES: [Mesh; 2] = [
    Mesh {
        proxy: "istio-proxy",
        init_containers: ["istio-init", "istio-validation"],
        bypass: "traffic.sidecar.istio.io/excludeOutboundPorts",
    },
    Mesh {
        proxy: "linkerd-proxy",
        init_containers: ["linkerd-init", "linkerd-network-validator"],
        bypass: "config.linkerd.io/skip-outbound-ports",
    },
];

fn belongs_to_a_mesh(container: &Value) -> bool {
    let name = container["name"].as_str().unwrap_or_default();
    MESHES.iter().any(|mesh| mesh.proxy == name || mesh.init_containers.contains(&name))
}

pub fn is_meshed(pod: &Value) -> bool {
    containers(pod).any(|container| belongs_to_a_mesh(container.json))
}

/// The sidecar's index among the init containers: after a mesh's, so that the proxy starts before it and stops after
/// it, and never after one of the pod's own, which may need the socket.
///
/// A sidecar that is there already moves only past what a later webhook has put straight behind it.
pub fn sidecar_index(pod: &Value) -> usize {
    let inits = items(&pod["spec"]["initContainers"]);
    let (index, behind) = match sidecar::position(pod) {
        Some(index) => (index, &inits[index + 1..]),
        None => (0, inits),
    };
    index + behind.iter().take_while(|container| belongs_to_a_mesh(container)).count()
}

/// A warning for a pod whose sidecar must reach ZooKeeper through a proxy that starts later and stops sooner.
pub fn warning(pod: &Value, servers: &str) -> Option<String> {
    let mesh = MESHES.iter().find(|mesh| containers(pod).any(|container| container.name() == mesh.proxy))?;
    let others = items(&pod["spec"]["initContainers"]).iter().filter(|container| !sidecar::is_ours(container));
    let outlives_sidecar = others.take(sidecar_index(pod)).any(|container| container["name"] == mesh.proxy);
    let ports = ports(servers);
    let bypassed = pod["metadata"]["annotations"][mesh.bypass].as_str().unwrap_or_default();
    if outlives_sidecar || ports.iter().all(|port| lists(bypassed, *port)) {
        return None;
    }
    let ports: Vec<_> = ports.iter().map(u16::to_string).collect();
    Some(format!(
        "{} starts after the sidecar and stops before it, which can keep init containers from the lock and delay \
         handovers: add {} to the annotation {}, or make the proxy the first native sidecar",
        mesh.proxy,
        ports.join(","),
        mesh.bypass
    ))
}

/// Of `HOST:PORT,…[/CHROOT]`.
fn ports(servers: &str) -> Vec<u16> {
    let addresses = servers.split('/').next().unwrap_or_default().split(',');
    let port = |address: &str| address.rsplit_once(':')?.1.trim().parse().ok();
    let mut ports: Vec<u16> = addresses.map(|address| port(address).unwrap_or(2181)).collect();
    ports.sort_unstable();
    ports.dedup();
    ports
}

/// Whether a list such as `25,2000-3000` has this port.
fn lists(list: &str, port: u16) -> bool {
    list.split(',').any(|entry| {
        let (first, last) = entry.split_once('-').unwrap_or((entry, entry));
        matches!((first.trim().parse(), last.trim().parse()), (Ok(first), Ok(last)) if (first..=last).contains(&port))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::admission::inject::tests::{injected, pod, settings, with};
    use crate::admission::inject::{BINARY, patch};
    use crate::names::READINESS;

    fn named(names: &[&str]) -> Vec<Value> {
        names.iter().map(|name| json!({"name": name})).collect()
    }

    fn with_inits(names: &[&str]) -> Value {
        with(pod(json!({READINESS: "holder"})), |pod| pod["spec"]["initContainers"] = named(names).into())
    }

    fn order(pod: &Value) -> Vec<&str> {
        items(&pod["spec"]["initContainers"]).iter().filter_map(|container| container["name"].as_str()).collect()
    }

    #[track_caller]
    fn assert_probed_through_the_socket(pod: &Value) {
        let sidecar = items(&pod["spec"]["initContainers"]).iter().find(|each| sidecar::is_ours(each)).unwrap();
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            assert_eq!(sidecar[probe]["exec"]["command"][0], BINARY);
            assert!(sidecar[probe]["httpGet"].is_null());
        }
    }

    #[test]
    fn the_sidecar_goes_after_the_mesh_and_before_the_pods_own_init_containers() {
        for expected in [
            &["istio-init", "istio-proxy", "zklock", "migrate"][..],
            &["linkerd-network-validator", "linkerd-proxy", "zklock"],
            &["istio-validation", "zklock", "migrate"],
            &["zklock", "migrate", "istio-init"],
        ] {
            let given: Vec<_> = expected.iter().copied().filter(|name| *name != "zklock").collect();
            let pod = injected(&with_inits(&given));
            assert_eq!(order(&pod), expected);
            assert_probed_through_the_socket(&pod);
            assert_eq!(patch(&pod, &settings()).unwrap().0, vec![]);
        }
    }

    #[test]
    fn a_mesh_that_is_injected_later_ends_up_in_the_same_place() {
        for index in [0, 1] {
            let mut pod = injected(&with_inits(&["migrate"]));
            let inits = pod["spec"]["initContainers"].as_array_mut().unwrap();
            inits[0]["startupProbe"]["httpGet"] = json!({"path": "/app-health/zklock/startupz", "port": 15020});
            inits.splice(index..index, named(&["istio-init", "istio-proxy"]));
            let pod = injected(&pod);
            assert_eq!(order(&pod), ["istio-init", "istio-proxy", "zklock", "migrate"]);
            assert_probed_through_the_socket(&pod);
            assert_eq!(patch(&pod, &settings()).unwrap().0, vec![]);
        }
    }

    #[test]
    fn a_proxy_that_stops_first_draws_a_warning_until_zookeeper_bypasses_it() {
        let servers = "a:2281,[::1]:2281,b/chroot";
        for native in [with_inits(&["linkerd-init", "linkerd-proxy"]), with_inits(&[])] {
            assert_eq!(warning(&native, servers), None);
            assert_eq!(warning(&injected(&native), servers), None);
        }
        assert!(warning(&with_inits(&["migrate", "istio-proxy"]), servers).unwrap().contains("excludeOutboundPorts"));

        let mut plain = with_inits(&["linkerd-init"]);
        plain["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "linkerd-proxy"}));
        assert_probed_through_the_socket(&injected(&plain));
        plain["metadata"]["annotations"]["config.linkerd.io/skip-outbound-ports"] = "25,2181".into();
        assert!(warning(&plain, servers).unwrap().contains("add 2181,2281 to"));
        plain["metadata"]["annotations"]["config.linkerd.io/skip-outbound-ports"] = "25, 2000-3000".into();
        assert_eq!(warning(&plain, servers), None);
    }
}
