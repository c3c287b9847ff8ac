<?xml version="1.0" encoding="UTF-8"?>
<persistfs version="1">
  <name>a &lt;b&gt; &amp; c</name>
  <port type="integer">8080</port>
  <ratio type="float">1.10</ratio>
  <debug type="boolean">true</debug>
  <none type="null"/>
  <since type="datetime">1979-05-27</since>
  <blob type="bytes">/wA=</blob>
  <item key="two words">x</item>
  <item key-base64="AQ==" type="string-base64">AA==</item>
  <hosts type="list">
    <item>a</item>
    <item>
    </item>
  </hosts>
</persistfs>
