<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>dev.zklock</groupId>
    <artifactId>zklock-parent</artifactId>
    <version>0.2.0</version>
  </parent>
  <artifactId>zklock</artifactId>
  <description>The client of a zklock sidecar</description>

  <properties>
    <module.name>dev.zklock</module.name>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.junit.jupiter</groupId>
      <artifactId>junit-jupiter</artifactId>
      <version>${junit.version}</version>
      <scope>test</scope>
    </dependency>
  </dependencies>
</project>
