"""Asks one replica's webhook directly, as the API server would, to choose the replica and to time nothing else."""

import http.client
import json
import ssl
from contextlib import closing

from harness.http import Json
from harness.waiting import PATIENCE
from kubernetes import cluster
from kubernetes.namespace import Namespace

OPERATOR = "app.kubernetes.io/component=operator"
CORE = {"group": "", "version": "v1"}


class Replica:
    def __init__(self, pod: Json) -> None:
        self._address: str = pod["status"]["podIP"]

    def review(self, pod: Json) -> Json:
        """The webhook's response to a dry run, with its patch as text."""
        request = {"uid": "1", "namespace": "default", "object": pod, "dryRun": True, "operation": "CREATE"}
        request |= {"kind": {**CORE, "kind": "Pod"}, "resource": {**CORE, "resource": "pods"}, "userInfo": {}}
        body = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request}
        response: Json = cluster.on_node(self._post, json.dumps(body).encode())["response"]
        return {**response, "patch": bytes(response.get("patch", [])).decode()}

    def _post(self, body: bytes) -> Json:
        # The certificate names the Service, and this goes to the pod.
        unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
        with closing(http.client.HTTPSConnection(self._address, 9443, timeout=PATIENCE, context=unverified)) as link:
            link.request("POST", "/inject", body, {"Content-Type": "application/json"})
            answer = link.getresponse()
            assert answer.status == 200, f"the webhook answered {answer.status}: {answer.read()!r}"
            review: Json = json.load(answer)
            return review


def replicas() -> list[Replica]:
    return [Replica(pod) for pod in Namespace(cluster.SYSTEM).pods(OPERATOR)]
