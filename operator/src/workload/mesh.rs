//! The containers that a service mesh adds to a pod. Its init containers send all traffic through its proxy.

use super::container::Container;

pub struct Mesh {
    pub proxy: &'static str,
    init_containers: [&'static str; 2],
    /// The annotation that lists the outbound ports which go past the proxy.
    pub bypass: &'static str,
}

pub const MESHES: [Mesh; 2] = [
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

pub fn belongs_to_a_mesh(container: &Container) -> bool {
    let name = container.name.as_str();
    MESHES.iter().any(|mesh| mesh.proxy == name || mesh.init_containers.contains(&name))
}
