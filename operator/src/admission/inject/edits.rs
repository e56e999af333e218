//! Writing a JSON patch. An index in it means the list as the earlier edits have left it.

use std::collections::BTreeSet;

use json_patch::jsonptr::PointerBuf;
use json_patch::{AddOperation, MoveOperation, Patch, PatchOperation, RemoveOperation};
use serde::Serialize;
use serde_json::{Value, json};

use crate::workload::{Place, Pod};

#[derive(Default)]
pub struct Edits {
    operations: Vec<PatchOperation>,
    /// The lists and maps that the pod lacked.
    made: BTreeSet<String>,
}

impl Edits {
    pub fn set(&mut self, pointer: &str, value: impl Serialize) {
        self.operations.push(PatchOperation::Add(AddOperation { path: parse(pointer), value: json!(value) }));
    }

    pub fn remove(&mut self, pointer: &str) {
        self.operations.push(PatchOperation::Remove(RemoveOperation { path: parse(pointer) }));
    }

    pub fn relocate(&mut self, from: &str, to: &str) {
        self.operations.push(PatchOperation::Move(MoveOperation { from: parse(from), path: parse(to) }));
    }

    /// `list` is what the pod was sent with at `pointer`.
    pub fn insert<T>(&mut self, pointer: &str, list: &[T], position: impl std::fmt::Display, item: Value) {
        self.make(pointer, list.is_empty(), json!([]));
        self.set(&format!("{pointer}/{position}"), item);
    }

    pub fn append<T>(&mut self, pointer: &str, list: &[T], item: Value) {
        self.insert(pointer, list, '-', item);
    }

    /// It does nothing if the pod has that value already.
    pub fn annotate(&mut self, pod: &Pod, key: &str, value: &str) {
        if pod.annotation(key) != Some(value) {
            self.make("/metadata/annotations", pod.metadata.annotations.is_empty(), json!({}));
            self.set(&format!("/metadata/annotations/{}", escape(key)), value);
        }
    }

    fn make(&mut self, pointer: &str, was_empty: bool, empty: Value) {
        if was_empty && self.made.insert(pointer.to_owned()) {
            self.set(pointer, empty);
        }
    }

    pub fn into_patch(self) -> Patch {
        Patch(self.operations)
    }
}

/// The pointer to a container.
pub fn container(place: Place) -> String {
    match place {
        Place::Init(index) => format!("/spec/initContainers/{index}"),
        Place::Main(index) => format!("/spec/containers/{index}"),
    }
}

/// The pointer to a label.
pub fn label(key: &str) -> String {
    format!("/metadata/labels/{}", escape(key))
}

/// An argument that is to arrive as it is written. Kubernetes expands `$(NAME)`, and reads `$$` as a dollar sign.
pub fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

fn escape(key: &str) -> String {
    key.replace('/', "~1")
}

fn parse(pointer: &str) -> PointerBuf {
    pointer.parse().expect("pointers are built from constants and indices")
}
