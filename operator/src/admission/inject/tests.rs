use json_patch::{Patch, PatchOperation};
use proptest::prelude::*;
use serde_json::{Value, json};
use zklock_contract::paths::{BINARY, SHARED_DIR, SOCKET};

use super::sidecar::dns;
use super::*;
use crate::findings::about_pod;
use crate::names::{
    ACCESS, ACQUIRE, FORWARD, HEALTH, HELD, LOCK, PORT, READINESS, RESOLV_CONF, RESOURCES, ROLE, RUN, STOP_SIGNAL,
    TAKEOVER,
};
use crate::workload::{self, Pod};

pub fn settings() -> SidecarSettings {
    SidecarSettings {
        servers: "zk.zklock.svc:2181".into(),
        resolv_conf: "search cluster.local\nnameserver 192.0.2.10\n".into(),
        image: "zklock:test".into(),
        pull_policy: None,
        pull_secrets: vec!["registry".into()],
        resources: Default::default(),
        port: 19411,
    }
}

pub fn pod(annotations: Value) -> Value {
    json!({
        "metadata": {"labels": {LOCK: "scheduler"}, "annotations": annotations},
        "spec": {"containers": [{"name": "app", "command": ["work", "$(HOW)"]}]},
    })
}

pub fn with(mut pod: Value, change: impl FnOnce(&mut Value)) -> Value {
    change(&mut pod);
    pod
}

pub fn named(names: &[&str]) -> Vec<Value> {
    names.iter().map(|name| json!({"name": name})).collect()
}

pub fn with_inits(names: &[&str]) -> Value {
    with(pod(json!({READINESS: "holder"})), |pod| pod["spec"]["initContainers"] = named(names).into())
}

/// The items of a JSON array that may be absent.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn view(pod: &Value) -> Pod {
    workload::read(pod.clone()).unwrap()
}

pub fn patch_with(pod: &Value, settings: &SidecarSettings, facts: &Facts) -> Result<Patch, Refusal> {
    inject(&view(pod), settings, facts).map(|injection| injection.patch)
}

/// The patch for a pod about which nothing has been found out.
pub fn patch(pod: &Value, settings: &SidecarSettings) -> Result<Patch, Refusal> {
    patch_with(pod, settings, &Facts::default())
}

pub fn findings_of(pod: &Value, settings: &SidecarSettings, facts: &Facts) -> Vec<String> {
    about_pod(&inject(&view(pod), settings, facts).unwrap().subject.unwrap())
}

pub fn injected(pod: &Value) -> Value {
    with(pod.clone(), |copy| json_patch::patch(copy, &patch(pod, &settings()).unwrap()).unwrap())
}

pub fn sidecar_of(pod: &Value) -> Value {
    injected(pod)["spec"]["initContainers"][0].take()
}

#[track_caller]
pub fn assert_refused(pod: &Value, words: &[&str]) {
    let refusal = patch(pod, &settings()).unwrap_err().to_string();
    assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
}

#[test]
fn a_pod_without_the_label_is_left_alone() {
    let pod = json!({"metadata": {"annotations": {"zklock.dev/nonsense": ""}}, "spec": {"containers": []}});
    assert_eq!(injected(&pod), pod);
}

#[test]
fn a_copy_loses_the_uid_label_of_its_original_even_without_the_lock_label() {
    let uid = crate::names::POD_UID;
    for labels in [json!({uid: "1234", LOCK: "scheduler"}), json!({uid: "1234"})] {
        let copy = with(pod(json!({})), |pod| pod["metadata"]["labels"] = labels);
        assert!(injected(&copy)["metadata"]["labels"][uid].is_null());
    }
}

#[test]
fn a_malformed_or_unknown_annotation_is_refused_by_name() {
    for (key, value) in [
        ("zklock.dev/redyness", "holder"),
        (LOCK, "scheduler"),
        (ACQUIRE, "later"),
        (ACCESS, "Read"),
        (TAKEOVER, "yes"),
        (READINESS, "true"),
        (RUN, "missing"),
        (PORT, "80"),
        (RESOURCES, "small"),
        (HEALTH, "/healthz"),
        (HEALTH, "https://localhost/"),
        (HEALTH, "http://localhost:99999/"),
        (HEALTH, "http://localhost.example/"),
        (HEALTH, "http://user@localhost:80/"),
    ] {
        assert_refused(&pod(json!({key: value})), &[key]);
    }
    assert_refused(&pod(json!({ACQUIRE: "on-demand", READINESS: "holder"})), &[ACQUIRE, READINESS]);
    assert_refused(&pod(json!({ACQUIRE: "always", RUN: "app"})), &[ACQUIRE, RUN]);
    assert_refused(&with(pod(json!({})), |pod| pod["metadata"]["labels"][RUN] = "app".into()), &[RUN, "not a label"]);
}

#[test]
fn a_pod_that_always_contends_tells_its_sidecar() {
    let args = injected(&pod(json!({ACQUIRE: "always"})))["spec"]["initContainers"][0]["args"].clone();
    assert!(args.as_array().unwrap().contains(&json!("--always")));
}

#[test]
fn a_pod_can_ask_for_a_takeover_or_against_one() {
    for (annotations, flag) in [
        (json!({TAKEOVER: "true", ACQUIRE: "on-demand"}), "--takeover=true"),
        (json!({TAKEOVER: "false", RUN: "app"}), "--takeover=false"),
    ] {
        let args = injected(&pod(annotations))["spec"]["initContainers"][0]["args"].clone();
        assert!(args.as_array().unwrap().contains(&json!(flag)), "{args}");
    }
}

#[test]
fn a_label_that_no_lock_could_be_named_is_refused() {
    for name in ["", "Scheduler", "a_b", "a..b"] {
        assert_refused(&with(pod(json!({})), |pod| pod["metadata"]["labels"][LOCK] = name.into()), &[LOCK]);
    }
}

#[test]
fn what_would_clash_with_the_sidecar_is_refused() {
    let app = |field: &str, value: Value| with(pod(json!({})), |pod| pod["spec"]["containers"][0][field] = value);
    assert_refused(&app("name", json!("zklock")), &["rename your container"]);
    assert_refused(&app("env", json!([{"name": "ZKLOCK_SOCKET", "value": "/x"}])), &["ZKLOCK_SOCKET"]);
    assert_refused(&app("volumeMounts", json!([{"name": "x", "mountPath": "/run/zklock/"}])), &["move that mount"]);
    assert_refused(&with(pod(json!({})), |pod| pod["spec"]["volumes"] = json!([{"name": "zklock"}])), &["your volume"]);
}

#[test]
fn no_pod_is_born_a_holder() {
    let copy = with(pod(json!({})), |pod| pod["metadata"]["labels"][ROLE] = "holder".into());
    assert_eq!(injected(&copy)["metadata"]["labels"][ROLE], "standby");
    assert_refused(&with(copy, |pod| pod["metadata"]["ownerReferences"] = json!([{"controller": true}])), &[ROLE]);
    assert!(injected(&pod(json!({ACQUIRE: "on-demand"})))["metadata"]["labels"][ROLE].is_null());
}

#[test]
fn holder_readiness_adds_the_gate_and_a_probe() {
    let pod = pod(json!({READINESS: "holder"}));
    assert_eq!(injected(&pod)["spec"]["readinessGates"], json!([{"conditionType": HELD}]));
    assert_eq!(sidecar_of(&pod)["readinessProbe"]["httpGet"]["path"], "/held");
}

#[test]
fn only_a_long_running_container_rejoins() {
    let once = json!([BINARY, "run", "--grace=30s", "--", "work", "$(HOW)"]);
    let rejoining = json!([BINARY, "run", "--rejoin", "--grace=30s", "--reset-files", "--", "work", "$(HOW)"]);
    let wrapped = pod(json!({RUN: "app"}));
    assert_eq!(injected(&wrapped)["spec"]["containers"][0]["command"], rejoining);
    assert!(items(&sidecar_of(&wrapped)["args"]).contains(&json!("--attached")));

    let job = with(wrapped.clone(), |pod| pod["spec"]["restartPolicy"] = "OnFailure".into());
    assert_eq!(injected(&job)["spec"]["containers"][0]["command"], once);

    let init = with(wrapped, |pod| pod["spec"]["initContainers"] = pod["spec"]["containers"].take());
    assert_eq!(injected(&init)["spec"]["initContainers"][1]["command"], once);
    assert_refused(&with(init.clone(), |pod| pod["metadata"]["annotations"][READINESS] = "holder".into()), &["never"]);

    let native = with(init, |pod| pod["spec"]["initContainers"][0]["restartPolicy"] = "Always".into());
    assert_eq!(injected(&native)["spec"]["initContainers"][1]["command"], rejoining);
}

#[test]
fn a_container_that_cannot_be_wrapped_is_refused_with_the_cure() {
    let app = |field: &str, value: Value| with(pod(json!({RUN: "app"})), |p| p["spec"]["containers"][0][field] = value);
    assert_refused(&app("command", Value::Null), &["set command"]);
}

#[test]
fn kubernetes_expands_no_variable_in_the_health_url() {
    let sidecar = sidecar_of(&pod(json!({HEALTH: "http://[::1]:8080/$(POD_UID)"})));
    assert!(items(&sidecar["args"]).contains(&json!("--health=http://[::1]:8080/$$(POD_UID)")));
}

#[test]
fn the_sidecar_keeps_off_the_applications_ports_and_the_hosts() {
    let busy = |pod| with(pod, |pod| pod["spec"]["containers"][0]["ports"] = json!([{"containerPort": 19411}]));
    assert_eq!(sidecar_of(&busy(pod(json!({}))))["ports"][0]["containerPort"], 19412);
    assert_refused(&busy(pod(json!({PORT: "19411"}))), &[PORT, "app"]);

    let on_host = sidecar_of(&with(pod(json!({})), |pod| pod["spec"]["hostNetwork"] = true.into()));
    assert!(on_host["ports"].is_null() && !on_host["args"].to_string().contains("--listen"));
    assert_eq!(on_host["startupProbe"]["exec"]["command"], json!([BINARY, "status"]));
}

#[test]
fn only_the_sidecar_of_a_pod_without_the_clusters_dns_gets_the_operators_resolver() {
    let with_dns = |policy: &str, on_host: bool| {
        with(pod(Value::Null), |pod| {
            pod["spec"]["dnsPolicy"] = policy.into();
            pod["spec"]["hostNetwork"] = on_host.into();
            pod["spec"]["dnsConfig"] = json!({"nameservers": ["127.0.0.1"]});
        })
    };
    let mount = json!({"name": "zklock-dns", "mountPath": dns::PATH, "subPath": "resolv.conf", "readOnly": true});
    let mounts_it = |container: &Value| items(&container["volumeMounts"]).contains(&mount);
    for (policy, on_host) in [("ClusterFirst", true), ("Default", false), ("None", false)] {
        let pod = injected(&with_dns(policy, on_host));
        let text = "search cluster.local\nnameserver 192.0.2.10\nnameserver 127.0.0.1\n";
        assert_eq!(pod["metadata"]["annotations"][RESOLV_CONF], text);
        assert!(mounts_it(&pod["spec"]["initContainers"][0]) && !mounts_it(&pod["spec"]["containers"][0]));
        assert_eq!(injected(&pod), pod);
    }
    for (policy, on_host) in [("ClusterFirst", false), ("ClusterFirstWithHostNet", true)] {
        assert!(!mounts_it(&sidecar_of(&with_dns(policy, on_host))));
    }
    assert_eq!(dns::resolv_conf(&view(&with_dns("None", false)), "zk.example:2181", &settings().resolv_conf), None);
}

#[test]
fn the_resolvers_volume_keeps_off_the_names_of_the_users_volumes() {
    let own = [json!({"name": "zklock-dns", "emptyDir": {}}), json!({"name": "zklock-dns-2", "emptyDir": {}})];
    let pod = injected(&with(pod(Value::Null), |pod| {
        pod["spec"]["dnsPolicy"] = "Default".into();
        pod["spec"]["volumes"] = json!(own);
    }));
    let volumes = items(&pod["spec"]["volumes"]);
    assert!(volumes.starts_with(&own));
    let ours = volumes.iter().find(|volume| volume["downwardAPI"].is_object()).unwrap();
    assert_eq!(ours["name"], "zklock-dns-3");
    let mounts = items(&pod["spec"]["initContainers"][0]["volumeMounts"]);
    assert!(mounts.iter().any(|mount| mount["name"] == ours["name"] && mount["mountPath"] == dns::PATH));
    assert_eq!(injected(&pod), pod);
}

#[test]
fn the_sidecar_takes_the_pods_uid_unless_that_is_root() {
    let under = |uid: u32| with(pod(json!({})), |pod| pod["spec"]["securityContext"] = json!({"runAsUser": uid}));
    assert!(sidecar_of(&under(123_456))["securityContext"]["runAsUser"].is_null());
    assert_eq!(sidecar_of(&under(0))["securityContext"]["runAsUser"], 65532);
}

#[test]
fn on_openshift_the_sidecar_names_a_seccomp_profile_only_if_its_pod_has_one() {
    let has_profile = |pod: &Value| sidecar_of(pod)["securityContext"]["seccompProfile"].is_object();
    let confined = json!({"seccompProfile": {"type": "RuntimeDefault"}});
    let admitted = with(pod(json!({})), |pod| pod["metadata"]["annotations"]["openshift.io/scc"] = "anyuid".into());
    assert!(has_profile(&pod(json!({}))) && !has_profile(&admitted));
    assert!(has_profile(&with(admitted.clone(), |pod| pod["spec"]["securityContext"] = confined.clone())));
    assert!(has_profile(&with(admitted, |pod| pod["spec"]["containers"][0]["securityContext"] = confined.clone())));
}

#[test]
fn the_autoscalers_list_of_volumes_gains_ours_once() {
    let key = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
    for (given, expected) in [("", "zklock"), ("zklock-cache", "zklock-cache,zklock"), ("zklock,tmp", "zklock,tmp")] {
        assert_eq!(injected(&pod(json!({key: given})))["metadata"]["annotations"][key], expected);
    }
}

#[test]
fn a_pod_that_is_not_valid_is_left_for_kubernetes_to_refuse_in_its_own_words() {
    let app = json!({"name": "", "ports": [{"containerPort": -1}], "livenessProbe": {"periodSeconds": -1}});
    for spec in [
        json!({"containers": null}),
        json!({"containers": [app], "terminationGracePeriodSeconds": -1, "securityContext": {"runAsUser": -1}}),
    ] {
        let pod = with(pod(json!({})), |pod| pod["spec"] = spec);
        assert!(survives(&pod, &injected(&pod)));
    }
}

/// An object with any subset of these fields.
fn some_of(fields: Value) -> impl Strategy<Value = Value> {
    let fields: Vec<_> = fields.as_object().unwrap().clone().into_iter().collect();
    let count = fields.len();
    proptest::sample::subsequence(fields, 0..=count).prop_map(|fields| Value::Object(fields.into_iter().collect()))
}

fn any_pod() -> impl Strategy<Value = Value> {
    let container = || {
        some_of(json!({
            "env": [{"name": "A", "value": "$(B)"}],
            "volumeMounts": [{"name": "data", "mountPath": "/data"}],
            "ports": [{"containerPort": 19411}],
            "restartPolicy": "Always",
            "fieldOfALaterVersion": {"kept": true},
        }))
    };
    let spec = some_of(json!({
        "volumes": [{"name": "data"}],
        "imagePullSecrets": [{"name": "own"}],
        "readinessGates": [{"conditionType": "other"}],
        "hostNetwork": true,
        "restartPolicy": "Never",
    }));
    let annotations = prop_oneof![
        Just(Value::Null),
        Just(json!({ACQUIRE: "on-demand"})),
        some_of(
            json!({RUN: "containers-0", READINESS: "holder", ACCESS: "read", HEALTH: "http://localhost", PORT: "2000"})
        ),
    ];
    let lists = (prop::collection::vec(container(), 0..3), prop::collection::vec(container(), 1..4));
    (spec, annotations, lists).prop_map(|(mut spec, annotations, (inits, mains))| {
        for (list, mut containers) in [("initContainers", inits), ("containers", mains)] {
            for (index, container) in containers.iter_mut().enumerate() {
                container["name"] = format!("{list}-{index}").into();
                container["command"] = json!(["work"]);
            }
            if !containers.is_empty() {
                spec[list] = containers.into();
            }
        }
        with(pod(annotations), |pod| pod["spec"] = spec)
    })
}

/// Whether all of `before` is still in `after`, in order.
fn survives(before: &Value, after: &Value) -> bool {
    match (before, after) {
        (Value::Null, _) => true,
        (Value::Object(fields), _) => fields.iter().all(|(key, value)| survives(value, &after[key])),
        (Value::Array(old), Value::Array(new)) => {
            let mut new = new.iter();
            old.iter().all(|item| new.any(|candidate| survives(item, candidate)))
        }
        _ => before == after,
    }
}

proptest! {
    #[test]
    fn the_patch_only_adds(pod in any_pod()) {
        prop_assert!(patch(&pod, &settings()).unwrap().iter().all(|step| matches!(step, PatchOperation::Add(_))));
        prop_assert!(survives(&pod, &injected(&pod)));
    }

    #[test]
    fn a_second_injection_changes_nothing(pod in any_pod()) {
        prop_assert_eq!(patch(&injected(&pod), &settings()).unwrap().0, vec![]);
    }

    #[test]
    fn the_sidecar_is_first_and_every_container_reaches_it_even_one_added_later(pod in any_pod()) {
        let mut grown = injected(&pod);
        grown["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "late"}));
        let pod = injected(&grown);
        let pod = view(&pod);
        prop_assert!(pod.spec.init_containers[0].is_sidecar());
        for container in pod.containers() {
            prop_assert_eq!(&container.env[0].value, SOCKET);
            prop_assert_eq!(&container.volume_mounts.last().unwrap().mount_path, SHARED_DIR);
        }
    }

    #[test]
    fn any_annotation_text_is_injected_or_refused_by_name(
        key in prop::sample::select(vec![FORWARD, STOP_SIGNAL, ACQUIRE, ACCESS, READINESS, RUN, HEALTH, PORT, RESOURCES]),
        text in "(http://localhost)?\\PC*",
    ) {
        if let Err(refusal) = patch(&pod(json!({key: text})), &settings()) {
            prop_assert!(refusal.to_string().contains(key));
        }
    }
}
