<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>dev.zklock</groupId>
    <artifactId>zklock-parent</artifactId>
    <version>0.2.0</version>
  </parent>
  <artifactId>zklock-shedlock</artifactId>
  <description>ShedLock's LockProvider on zklock</description>

  <properties>
    <module.name>dev.zklock.shedlock</module.name>
  </properties>

  <dependencies>
    <dependency>
      <groupId>dev.zklock</groupId>
      <artifactId>zklock</artifactId>
      <version>${project.version}</version>
    </dependency>
    <dependency>
      <groupId>net.javacrumbs.shedlock</groupId>
      <artifactId>shedlock-core</artifactId>
      <version>${shedlock.version}</version>
      <scope>provided</scope>
    </dependency>
  </dependencies>
</project>
