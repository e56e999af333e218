//! Lists objects a page at a time, which bounds the memory that a list takes.

use std::fmt::Debug;

use kube::Api;
use kube::api::ListParams;
use serde::de::DeserializeOwned;

use crate::cluster::api::{self, call};

const PAGE_SIZE: u32 = 200;

pub struct Pages<K> {
    api: Api<K>,
    /// `None` after the last page.
    next: Option<ListParams>,
}

impl<K: Clone + DeserializeOwned + Debug> Pages<K> {
    pub fn new(api: Api<K>, params: ListParams) -> Pages<K> {
        Pages { api, next: Some(params.limit(PAGE_SIZE)) }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<K>>, api::Error> {
        let Some(params) = self.next.take() else { return Ok(None) };
        let page = call(self.api.list(&params)).await?;
        let token = page.metadata.continue_.filter(|token| !token.is_empty());
        self.next = token.map(|token| params.continue_token(&token));
        Ok(Some(page.items))
    }
}
