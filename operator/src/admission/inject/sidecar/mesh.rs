//! The sidecar's place beside a service mesh.

use crate::workload::Pod;
use crate::workload::mesh::belongs_to_a_mesh;

pub fn is_meshed(pod: &Pod) -> bool {
    pod.containers().any(belongs_to_a_mesh)
}

/// The sidecar's index among the init containers: after a mesh's, so that the proxy starts before it and stops after
/// it, and never after one of the pod's own, which may need the socket.
///
/// A sidecar that is there already moves only past what a later webhook has put straight behind it.
pub fn sidecar_index(pod: &Pod) -> usize {
    let inits = &pod.spec.init_containers;
    let (index, behind) = match pod.sidecar() {
        Some((index, _)) => (index, &inits[index + 1..]),
        None => (0, &inits[..]),
    };
    index + behind.iter().take_while(|container| belongs_to_a_mesh(container)).count()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use zklock_contract::paths::BINARY;

    use crate::admission::inject::tests::{injected, items, named, patch, settings, with_inits};

    fn order(pod: &Value) -> Vec<&str> {
        items(&pod["spec"]["initContainers"]).iter().filter_map(|container| container["name"].as_str()).collect()
    }

    #[track_caller]
    fn assert_probed_through_the_socket(pod: &Value) {
        let sidecar = items(&pod["spec"]["initContainers"]).iter().find(|each| each["name"] == "zklock").unwrap();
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
    fn a_proxy_among_the_main_containers_makes_the_probes_commands_too() {
        let mut plain = with_inits(&["linkerd-init"]);
        plain["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "linkerd-proxy"}));
        assert_probed_through_the_socket(&injected(&plain));
    }
}
