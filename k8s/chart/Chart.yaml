apiVersion: v2
name: ldp-aimd
description: Splits limited capacity, such as an LLM vendor's quota, among teams.
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.29.0-0"
