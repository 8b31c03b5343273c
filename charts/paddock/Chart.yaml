apiVersion: v2
name: paddock
description: Programmatic tool calling. Python in isolated pods calls your tool workers over NATS.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
